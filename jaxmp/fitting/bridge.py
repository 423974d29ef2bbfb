"""Bridge sampling (Meng and Wong 1996): the evidence, from draws of a fit and of the posterior.

Both samples come as log weights, log (likelihood × prior / fit). The error is that of
Frühwirth-Schnatter (2004), in which the posterior's draws count by their effective size.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmp.combinators.smc_weights import effective_size
from jaxmp.diagnostics import ranks

FEW = 50  # points, below which importance sampling is no guide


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

    def excess(x: float) -> tuple[float, float]:
        """With minus its slope."""
        a, b = claims(x)
        return a.sum() - ess * b.mean(), a @ (1 - a) + ess * b @ (1 - b) / len(b)

    # A huge negative number may stand for "impossible", and must not widen the bracket.
    root = float(np.median(posterior))
    low, high = min(fresh.max(), root), max(fresh.max(), posterior.max())
    pad = 50 + 1e-12 * (abs(low) + abs(high))
    if not excess(low - pad)[0] > 0 > excess(high + pad)[0]:
        return Bridge(low, math.inf, math.inf)
    low, high, step = low - pad, high + pad, math.inf
    while abs(step) > 1e-12 * max(1, abs(root)):  # Newton's, with bisection where it strays
        value, slope = excess(root)
        low, high = (root, high) if value > 0 else (low, root)
        is_inside = abs(value) < slope * (high - low)
        root += (step := value / slope if is_inside else (low + high) / 2 - root)
    pairs = zip(claims(root), (len(fresh), ess), strict=True)
    variances = (float(np.var(x / x.mean())) / count for x, count in pairs)
    return Bridge(root + math.log(ess / len(fresh)), *variances)


def by_weights(fresh: np.ndarray, posterior: np.ndarray) -> tuple[float, float]:
    """The log evidence and its error, where the posterior's points are about independent.

    The mean weight is unbiased, but its standard error cannot see mass that no fresh draw hit.
    Bridge sampling does see it. So the gap between the two adds to the error.
    """
    mean = float(np.logaddexp.reduce(fresh)) - math.log(len(fresh))
    size, bridged = efficiency(fresh) * len(fresh), bridge(fresh, posterior, len(posterior)).log
    error = math.sqrt(max(1 / size - 1 / len(fresh), 0) + (mean - bridged) ** 2)
    return mean if size >= FEW else bridged, error


def efficiency(log_weights: np.ndarray) -> float:
    """The effective sample size, as a share of the draws."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return effective_size(np.exp(log_weights - log_weights.max())) / len(log_weights)
