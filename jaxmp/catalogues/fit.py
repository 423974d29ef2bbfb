"""A Student mixture of a fixed size, fitted by expectation-maximisation under `jit` and `vmap`."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmp.combinators.smc_weights import effective_size
from jaxmp.measures.mixture import StudentMixture
from jaxmp.measures.student import log_peak
from jaxmp.support import trees

_COMPONENTS = 4  # besides the defensive one
_DEGREES = 10
_DEFENSIVE_SHARE = 0.05
_LEAST_SHARE = 0.02  # of a component, so that a light mode is still visited
_SPARE = 0.5  # the mean log density that may be given up to cover a new mode
SURPRISE = 4.0  # a point whose log weight is so far above the usual lies where the fit has a gap


class Fit(StudentMixture):
    """Components of full rank, and a last one that is the prior with heavier tails.

    That one keeps the posterior's ratio to the mixture bounded (Hesterberg 1995).
    """

    most_degrees: ClassVar[int] = _DEGREES

    def __init__(self, shares: Array, means: Array, covariances: Array) -> None:
        (count, size), dtype = means.shape, means.dtype
        shares = jnp.maximum(shares, _LEAST_SHARE)
        shares = jnp.append((1 - _DEFENSIVE_SHARE) * shares / shares.sum(), _DEFENSIVE_SHARE)
        variances, axes = jnp.linalg.eigh(covariances)
        variances = jnp.maximum(variances, jnp.finfo(dtype).eps * variances[:, -1:])
        self.log_weights = jnp.log(shares)
        self.means = jnp.vstack([means, jnp.zeros(size, dtype)])
        self.directions = jnp.vstack([axes.mT, jnp.eye(size, dtype=dtype)[None]])
        self.scales = jnp.vstack([jnp.sqrt(variances), jnp.ones(size, dtype)])
        self.degrees, self.ranks = (jnp.full(count + 1, x, jnp.int32) for x in (_DEGREES, size))
        peak = log_peak(np.ones(size), _DEGREES, size)
        self.log_peaks = self.log_weights + peak - jnp.log(self.scales).sum(axis=1)

    @classmethod
    def around(cls, points: Float[Array, "n d"]) -> "Fit":
        """A first guess for independent draws of the prior."""
        identity = jnp.eye(points.shape[1], dtype=points.dtype)
        shares = jnp.ones(_COMPONENTS, points.dtype)
        return cls(shares, points[:_COMPONENTS] / 2, jnp.stack([identity] * _COMPONENTS))

    def in_thirds(self) -> "Fit":
        """Each component cut in three along its widest axis, for a fit that is on the host."""
        rows = np.arange(3 * len(self.means) - 2) // 3
        fit, is_cut = trees.take(self, rows), rows < rows[-1]
        sides = is_cut * (np.arange(len(rows)) % 3 - 1) * fit.scales[:, -1] / 2
        changes = {"means": sides[:, None] * fit.directions[:, -1]}
        changes |= dict.fromkeys(("log_weights", "log_peaks"), -np.log(3) * is_cut)
        new = {k: (getattr(fit, k) + x).astype(fit.means.dtype) for k, x in changes.items()}
        return trees.replace(fit, **new)

    def log_weights_of(self, points: Array, loglikelihoods: Array) -> Array:
        """log likelihood × prior / self."""
        return loglikelihoods + jax.vmap(self.log_ratio)(points)

    def refitted(self, points: Array, weights: Array, loglikelihoods: Array, steps: int) -> "Fit":
        """For weighted points. A component that can be spared moves to the worst covered."""
        weights, size = weights / weights.sum(), points.shape[1]
        count = effective_size(weights) / 2  # many are copies, or nearly so

        def step(_: int, fit: Fit) -> Fit:
            logs = jax.vmap(fit.log_shares)(points)
            parts = jnp.exp(logs[:, :-1]).T * weights
            shares = parts.sum(axis=1)
            parts /= jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)[:, None]
            means = parts @ points
            gaps = points - means[:, None]
            spreads = (parts[..., None] * gaps).mT @ gaps
            # The shape before counts as a few points, so that none is singular.
            roots = fit.scales[:-1, :, None] * fit.directions[:-1]
            before, trust = roots.mT @ roots, count * shares / (count * shares + size)
            covariances = before + trust[:, None, None] * (spreads - before)
            means = jnp.where(shares[:, None] * count > 0.01, means, fit.means[:-1])

            ratios = fit.log_weights_of(points, loglikelihoods)
            worst, usual = ratios.argmax(), weights @ jnp.where(weights > 0, ratios, 0)
            losses = weights @ -jnp.log(1e-6 - jnp.expm1(logs[:, :-1]))  # were each one taken out
            is_spare = losses < jnp.where(ratios[worst] - usual > SURPRISE, _SPARE, _SPARE / 100)
            is_moved = is_spare & (jnp.arange(len(shares)) == losses.argmin())
            nearest = covariances[logs[worst, :-1].argmax()]
            means = jnp.where(is_moved[:, None], points[worst], means)
            return Fit(shares, means, jnp.where(is_moved[:, None, None], nearest / 2, covariances))

        return jax.lax.fori_loop(0, steps, step, self)
