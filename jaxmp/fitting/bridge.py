"""Bridge sampling (Meng and Wong 1996): the evidence, from draws of a fit and of the posterior.

Both samples come as log weights, log (likelihood × prior / fit). The error is that of
Frühwirth-Schnatter (2004), in which the posterior's draws count by their effective size.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmp.diagnostics import ranks


class Bridge(NamedTuple):
    """The log evidence, and the parts of its variance that come of each sample."""

    log: float
    of_fresh: float
    of_posterior: float

    @property
    def error(self) -> float:
        return math.sqrt(self.of_fresh + self.of_posterior)


def bridge(fresh: np.ndarray, posterior: np.ndarray, ess: float | None = None) -> Bridge:
    """The log Z for which each sample would claim as many of the other's points.

    Args:
        fresh: of independent draws from the fit.
        posterior: of chains, shaped (chain, draw); or of points that are worth `ess`.
    """
    from scipy.special import expit

    if ess is None:
        ess = min(ranks.ess(posterior), posterior.size) if np.ptp(posterior) else posterior.size
    posterior = posterior.ravel()

    def claims(x: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(fresh - x), expit(x - posterior)

    def excess(x: float) -> float:
        return len(fresh) * claims(x)[0].mean() - ess * claims(x)[1].mean()

    # A huge negative number may stand for "impossible", and must not widen the bracket.
    low, high = min(fresh.max(), np.median(posterior)), max(fresh.max(), posterior.max())
    pad = 50 + 1e-12 * (abs(low) + abs(high))
    if not excess(low - pad) > 0 > excess(high + pad):
        return Bridge(low, math.inf, math.inf)
    low, high = low - pad, high + pad
    while high - low > 1e-12 * max(1, abs(root := (low + high) / 2)):  # SciPy's is slow to import
        low, high = (root, high) if excess(root) > 0 else (low, root)
    pairs = zip(claims(root), (len(fresh), ess), strict=True)
    variances = (float(np.var(x / x.mean())) / count for x, count in pairs)
    return Bridge(root + math.log(ess / len(fresh)), *variances)
