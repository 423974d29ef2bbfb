"""A Gaussian prior times a quadratic of low rank: what `laplace` returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.measures import roots
from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.references import WhiteFit
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class LowRankUpdate(roots.Root):
    """L (I + Vᵀ Λ V)^−½, for orthonormal rows V."""

    base: roots.Root
    directions: Float[Array, "r n"]
    eigenvalues: Float[Array, " r"]

    @property
    def size(self) -> int:
        return self.base.size

    def shrink(self, z: Array, power: float) -> Array:
        """(I + Vᵀ Λ V)^−power z."""
        v, factors = self.directions.astype(z.dtype), (1 + self.eigenvalues) ** -power
        along = jnp.matmul(v, z, precision="highest") * (factors - 1).astype(z.dtype)
        return z + jnp.matmul(along, v, precision="highest")

    def color(self, white: Array) -> Array:
        return self.base.color(self.shrink(white, 0.5))

    def whiten(self, x: Array) -> Array:
        return self.shrink(self.base.whiten(x), -0.5)

    def log_det(self) -> Scalar:
        return self.base.log_det() - 0.5 * jnp.sum(jnp.log1p(self.eigenvalues))


class Tilt(eqx.Module):
    """Minus the quadratic that stands in for the log likelihood: log prior / fit."""

    mode: Float[Array, " d"]
    slope: Float[Array, " d"]
    factor: Float[Array, "r d"]

    def __call__(self, q: Position) -> Scalar:
        x = trees.ravel(q) - self.mode
        curved = jnp.matmul(self.factor, x, precision="highest")
        return 0.5 * jnp.sum(curved**2) - jnp.sum(self.slope * x)


class Laplace(Gaussian):
    """The prior times exp(−tilt). So the weights' correction needs no inverse of the prior."""

    prior: Gaussian
    tilt: Tilt
    num_evaluations: Array = eqx.field(metadata={"changes_chain": False})
    num_rounds: Array = eqx.field(metadata={"changes_chain": False})

    def __init__(self, mean: Position, root: LowRankUpdate, prior: Gaussian, tilt: Tilt) -> None:
        self.mean, self.root, self.prior, self.tilt = mean, root, prior, tilt
        self.num_evaluations = self.num_rounds = jnp.int32(0)

    @property
    def eigenvalues(self) -> Array:
        return self.root.eigenvalues  # type: ignore[attr-defined]

    def log_ratio_of(self, other: Gaussian) -> LogDensity:
        is_own = not checks.is_traced((other, self.prior)) and eqx.tree_equal(other, self.prior)
        return self.tilt if is_own else super().log_ratio_of(other)


class WhiteLaplace(WhiteFit):
    """The same for a `Prior`: a Gaussian in its white noise. `mean` is the image of the mode."""

    white: Laplace

    @property
    def mean(self) -> Position:
        return self.prior.point(self.white.mean)

    @property
    def eigenvalues(self) -> Array:
        return self.white.eigenvalues

    @property
    def num_evaluations(self) -> Array:
        return self.white.num_evaluations

    @property
    def num_rounds(self) -> Array:
        return self.white.num_rounds
