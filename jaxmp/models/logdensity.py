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
    """A model from a log density on unconstrained numbers, such as BridgeStan's.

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
    """Independent coordinates around a guess. A large guess tells of large units.

    Attributes:
        widths: of the core of each coordinate whose tails are to be heavy, and else 0.
    """

    guess: Position
    widths: Array | None = None

    @property
    def white_size(self) -> int:
        return trees.size(self.guess)

    @property
    def dtype(self) -> np.dtype:
        return trees.dtype(self.guess)

    def point(self, white: Float[Array, " n"]) -> Position:
        return trees.add(self.guess, trees.unravel(flat.point(white, *self._shape()), self.guess))

    def whiten(self, x: Position) -> Float[Array, " n"]:
        return flat.whiten(self._offset(x), *self._shape())

    def logdensity(self, x: Position) -> Scalar:
        return jnp.sum(flat.logdensity(self._offset(x), *self._shape()))

    def around(self, white: Any, widths: Any = None) -> "Wide":
        """The same at the point of this noise. `widths` are in the noise too."""
        return Wide(self.point(white), None if widths is None else widths * self._shape()[0])

    def _offset(self, x: Position) -> Array:
        return trees.ravel(self.conform("x", x)) - trees.ravel(self.guess)

    def _shape(self) -> tuple[Array, Any]:
        """The spread and the knee. With a heavy tail, z = 1 still lies a whole spread away."""
        spread = jnp.maximum(flat.SPREAD, jnp.abs(trees.ravel(self.guess)))
        if self.widths is None:
            return spread, None
        knee = 1 / jnp.maximum(jnp.arcsinh(spread / self.widths), 2)
        is_heavy = self.widths > 0
        return trees.where(is_heavy, (self.widths / knee, knee), (spread, flat.usual_knee(spread)))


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
