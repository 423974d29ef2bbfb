"""A Gaussian model of the cheap solver's error (Kaipio and Somersalo; Cui, Fox and O'Sullivan).

If the error has mean μ and covariance Σ, the cheap likelihood shifts its prediction by μ and adds Σ
to the noise. Any μ and Σ give an exact chain: good ones only get more subchains accepted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.support import densities, trees
from jaxmp.support.trees import Position, Scalar

_MOST_DIRECTIONS = 32  # of Σ, so that time and memory grow only in proportion to the data
_FORGETTING = 4  # update t weighs t to this power, so that the way in from the start is forgotten


class ErrorModel(NamedTuple):
    """μ in the data's units, and the principal axes of Σ in the noise's."""

    count: Scalar  # type: ignore[assignment]
    mean: Float[Array, " n"]
    axes: Float[Array, "rank n"]
    deviations: Float[Array, " rank"]

    @classmethod
    def blank(cls, data: Any) -> "ErrorModel":
        n = trees.size(data)
        rank = min(n, _MOST_DIRECTIONS)
        return cls(*(jnp.zeros(shape, trees.dtype(data)) for shape in ((), n, (rank, n), rank)))

    def discount(self, white: Array) -> Array:
        """(I + Σ)^(−1/2) `white`."""
        shares = 1 - 1 / jnp.hypot(1, self.deviations)
        return white - (shares * (self.axes @ white)) @ self.axes

    def updated(self, errors: Float[Array, "k n"], whiten: Callable[..., Array]) -> "ErrorModel":
        """Take in some errors, and keep the widest axes."""
        weight, centre = (1 + _FORGETTING) / (1 + _FORGETTING + self.count), errors.mean(axis=0)
        within = jnp.sqrt(weight / len(errors)) * (errors - centre[None])
        between = jnp.sqrt(weight * (1 - weight)) * (centre - self.mean)
        old = jnp.sqrt(1 - weight) * self.deviations[:, None] * self.axes
        root = jnp.vstack([old, jax.vmap(whiten)(jnp.vstack([within, between]))])
        _, deviations, axes = jnp.linalg.svd(jnp.nan_to_num(root), full_matrices=False)
        mean, rank = self.mean + weight * (centre - self.mean), len(self.axes)
        return ErrorModel(self.count + 1, mean, axes[:rank], deviations[:rank])


class Corrected(eqx.Module):
    """An inverse problem's density, with an error model for each level above it, finest first.

    Each Σ is held in the units that the earlier ones leave, so that the covariances add.
    """

    misfit: Any  # a `Misfit`
    errors: tuple[ErrorModel, ...]

    def residuals(self, q: Position) -> Array:
        return self.misfit.residuals(q) - sum(x.mean for x in self.errors)

    def peak(self, q: Position) -> Scalar:
        return self.misfit.peak(q)

    def whiten(self, q: Position, residuals: Array) -> Array:
        white = self.misfit.whiten(q, residuals)
        for error in self.errors:
            white = error.discount(white)
        return white

    def given(self, residuals: Array, q: Position) -> Scalar:
        white, peak = (
            self.whiten(q, residuals - sum(x.mean for x in self.errors)),
            self.misfit.peak(q),
        )
        return jnp.where(peak == -jnp.inf, peak, peak - 0.5 * jnp.sum(white**2))

    def __call__(self, q: Position) -> Scalar:
        return self.given(self.misfit.residuals(q), q)


def as_corrected(fn: Any) -> Corrected | None:
    """`fn` in pieces, if it is the `loglikelihood` or the `logdensity` of an `InverseProblem`."""
    if isinstance(fn, Corrected):
        return fn
    known = densities.declared(fn)
    if known is None or not hasattr(known.model, "misfit"):
        return None
    misfit = known.model.misfit(known.has_prior)
    return None if misfit is None else Corrected(misfit, ())
