"""The cheap stand-in for a simulator: regressions of its outputs, and of where it fails."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.fitting.emulation.regression import Regression
from jaxmp.fitting.emulation.space import Space, unflatten
from jaxmp.support import trees
from jaxmp.support.trees import Scalar

_SURE = -0.5  # of a regression on 1 for success and −1 for failure: below it, no run is tried
_PENALTY = 16  # from 0 down to there, the log likelihood loses this times the square: 4 at most


class Code(NamedTuple):
    """How the numbers that are regressed stand for the outputs.

    Attributes:
        decoding: the size of each output, or for long outputs their principal components.
        is_logged: the outputs that are regressed as logs.
        lowest: outputs that have never been negative are not predicted to be.
    """

    mean: Float[Array, " p"]
    decoding: Float[Array, " p"] | Float[Array, "rank p"]
    is_logged: Array
    lowest: Float[Array, " p"]

    def decode(self, scores: Array) -> Float[Array, " p"]:
        y = self.mean + (
            scores * self.decoding if self.decoding.ndim == 1 else scores @ self.decoding
        )
        y = jnp.where(self.is_logged, jnp.exp(jnp.where(self.is_logged, y, 0)), y)
        return jnp.maximum(y, self.lowest)


class Surrogate(NamedTuple):
    code: Code
    scores: Regression
    success: Regression | None  # None while no run has failed

    def outputs(self, x: Array) -> Float[Array, " p"]:
        return self.code.decode(self.scores(x))

    def loglikelihood(self, space: Space, u: Array) -> Scalar:
        """The emulated log likelihood. It is never NaN, and −inf where runs are sure to fail."""
        x = space.inputs(u)
        value = space.loglikelihood(space.parameters(u), self.outputs(x)).astype(u.dtype)
        if self.success is not None:
            doubt = jnp.minimum(self.success(x)[0], 0)
            value = jnp.where(doubt < _SURE, -jnp.inf, value - _PENALTY * doubt**2)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


class EmulatedMisfit(trees.Node):
    """The Gaussian log likelihood of the emulated outputs, in the pieces of a `Misfit` of u."""

    space: Space
    surrogate: Surrogate

    def _misfit(self, outputs: Any = None) -> Any:
        return trees.replace(self.space.problem.value, forward=lambda _: outputs).misfit(False)

    @property
    def data(self) -> Any:
        return self._misfit().data

    def residuals(self, u: Array) -> Array:
        y = self.surrogate.outputs(self.space.inputs(u))
        return self._misfit(unflatten(y, self.space.outputs.value)).residuals(None)

    def whiten(self, u: Array, residuals: Array) -> Array:
        return self._misfit().whiten(self.space.parameters(u), residuals)

    def peak(self, u: Array) -> Scalar:
        return self._misfit().peak(self.space.parameters(u))

    def __call__(self, u: Array) -> Scalar:
        return self.peak(u) - jnp.sum(self.whiten(u, self.residuals(u)) ** 2) / 2
