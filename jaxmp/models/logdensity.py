"""A bare log density as a prior and a likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.models import flat
from jaxmp.moves.weighing import evaluate
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.densities import density
from jaxmp.support.trees import LogDensity, Position, Scalar


@convertible
def from_logdensity(logdensity_fn: LogDensity, position: PyTree) -> "DensityModel":
    """A model from a log density on unconstrained numbers, such as PyMC's or BridgeStan's.

    Its `prior` is a wide law around `position`, and its `loglikelihood` is the density divided by
    that law. Their product is the density itself, and the evidence is its integral.

    Args:
        logdensity_fn: a JAX function of the position, or a `black_box`.
        position: a first guess, which also gives the shapes.

    Examples:
        >>> model = jaxmp.from_logdensity(lambda q: -0.5 * (q["x"] - 3) ** 2, {"x": 0.0})
        >>> sampler = jaxmp.mpcn(model.loglikelihood, model.prior, num_proposals=8)
    """
    checks.finite("position", position)
    fn, guess = (
        trees.as_function("logdensity_fn", logdensity_fn),
        trees.as_arrays("position", position),
    )
    jax.eval_shape(lambda x: evaluate(fn, x), guess)
    return DensityModel(fn, Wide(guess))


class Wide(WhiteNoiseMap):
    """Independent coordinates around a guess. A large guess tells of large units."""

    guess: Position

    @property
    def white_size(self) -> int:
        return trees.size(self.guess)

    @property
    def dtype(self) -> np.dtype:
        return trees.dtype(self.guess)

    def point(self, white: Float[Array, " n"]) -> Position:
        return trees.add(self.guess, trees.unravel(flat.point(white, self._spread()), self.guess))

    def whiten(self, x: Position) -> Float[Array, " n"]:
        return flat.whiten(self._offset(x), self._spread())

    def logdensity(self, x: Position) -> Scalar:
        return jnp.sum(flat.logdensity(self._offset(x), self._spread()))

    def _offset(self, x: Position) -> Array:
        return trees.ravel(self.conform("x", x)) - trees.ravel(self.guess)

    def _spread(self) -> Array:
        return jnp.maximum(flat.SPREAD, jnp.abs(trees.ravel(self.guess)))


class DensityModel(trees.Node):
    """What `from_logdensity` returns."""

    logdensity_fn: Any
    prior: Wide

    @property
    def starts(self) -> Position:
        """The first guess, as a stack of one."""
        return jax.tree.map(lambda x: x[None], self.prior.guess)

    @density
    def loglikelihood(self, q: Position) -> Scalar:
        return self.logdensity(q) - self.prior.logdensity(q)

    @density
    def logdensity(self, q: Position) -> Scalar:
        return self.logdensity_fn(q)
