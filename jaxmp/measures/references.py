"""The two things that a sampler may ask of a measure: to be a prior, or to be proposed from."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class WhiteNoiseMap(trees.Node):
    """A prior, as the law of `point(z)` for z ~ N(0, I)."""

    @property
    @abc.abstractmethod
    def white_size(self) -> int: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def is_invertible(self) -> bool:
        return True

    @property
    def has_cheap_density(self) -> bool:
        """Whether it has a `logdensity` that takes no iterative solve."""
        return self.is_invertible and hasattr(self, "logdensity")

    @property
    def is_proper(self) -> bool:
        """False if it stands in for a flat prior, so that there is no evidence."""
        return True

    @property
    def circles(self) -> dict[tuple[Any, ...], tuple[Any, Any]]:
        """The bounds of each leaf of a point that is an angle, under its path in the PyTree."""
        return {}

    @property
    def rays(self) -> list[np.ndarray]:
        """Tables of places in the noise, of whose rows only the direction counts, as for angles."""
        return []

    def is_fixed(self) -> Position:
        """For each coordinate, whether it may have no variance, as a correlation of 1 has none."""
        shapes = self.shapes
        may_be = not self.is_invertible or self.white_size < trees.size(shapes)
        return jax.tree.map(lambda x: np.full(x.shape, may_be), shapes)

    def doubts(self, white: np.ndarray) -> list[str]:
        """Warnings, if these rows of noise lie where the map is not the law that was named."""
        return []

    @property
    def shapes(self) -> Position:
        """The shapes and types of a point."""
        white = jax.ShapeDtypeStruct((self.white_size,), self.dtype)
        return jax.eval_shape(lambda z: self.point(z), white)

    @abc.abstractmethod
    def point(self, white: Array) -> Position: ...

    @abc.abstractmethod
    def whiten(self, x: Position) -> Array: ...

    def draw_white(self, key: PRNGKeyArray, x: Position) -> Array:
        """A draw of z given point(z) = x. A field has more noise than x fixes."""
        if self.white_size <= trees.size(x):
            return self.whiten(x)
        fresh = noise.normal(key, 0, self.white_size, self.dtype)
        return self.whiten(x) + fresh - self.whiten(self.point(fresh))

    def conform(self, name: str, x: Any, role: str = "prior") -> Position:
        """`x` as a PyTree of arrays in the shapes of a point, or an error."""
        return conform_to(self.shapes, name, x, role)

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Position:
        """Independent draws, with `shape` as the leading axes of every leaf."""
        key, shape = checks.key(key), (shape,) if isinstance(shape, int) else tuple(shape)
        rows = jnp.arange(math.prod(shape))
        white = jax.vmap(lambda j: noise.normal(key, j, self.white_size, self.dtype))(rows)
        draws = jax.vmap(self.point)(white)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)


def conform_to(shapes: Position, name: str, x: Any, role: str) -> Position:
    arrays = trees.as_arrays(name, x)
    if not trees.same_shapes(arrays, shapes):
        raise ValueError(
            f"{name} has shape {trees.describe(arrays)} but the {role} has shape "
            f"{trees.describe(shapes)}: make them the same."
        )
    return trees.cast(arrays, shapes)


def check_prior(name: str, value: Any) -> WhiteNoiseMap:
    if not isinstance(value, WhiteNoiseMap):
        raise TypeError(
            f"{name} must be a jaxmp.Gaussian or a jaxmp.Prior, got {type(value).__name__}."
        )
    return value


def is_same(a: WhiteNoiseMap, b: WhiteNoiseMap) -> bool:
    """Whether two priors are known to be equal."""
    (these, structure), (those, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return structure == other and all(  # type: ignore[operator]
        x is y or (not checks.is_traced((x, y)) and np.array_equal(x, y))
        for x, y in zip(these, those, strict=True)
    )


class Invariant(trees.Node):
    """A measure with a Crank-Nicolson move that keeps it invariant."""

    @abc.abstractmethod
    def crank_nicolson(self, key: PRNGKeyArray, row: Any, x: Position, rho: Scalar) -> Position:
        """One reversible move from x, which uses only that row of the key."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Position: ...

    @abc.abstractmethod
    def log_ratio_of(self, other: Any) -> LogDensity:
        """The function log other(x) − log self(x), up to a constant, as a PyTree."""


class WhiteFit(trees.Node):
    """An approximate posterior, held as the law `white` of the prior's white noise."""

    white: Any  # an `Invariant` with a `logdensity`
    prior: WhiteNoiseMap

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Position:
        """Independent draws of the parameters, with `shape` as the leading axes of every leaf."""
        white = self.white.sample(key, shape)
        draws = jax.vmap(self.prior.point)(white.reshape(-1, white.shape[-1]))
        return jax.tree.map(lambda x: x.reshape(white.shape[:-1] + x.shape[1:]), draws)

    def logdensity(self, x: Position) -> Scalar:
        """The log density at one position. The prior must have one."""
        z = self.prior.whiten(x)
        log_ratio = self.white.logdensity(z) + 0.5 * (z @ z + z.size * math.log(2 * math.pi))
        return self.prior.logdensity(x) + log_ratio  # type: ignore[attr-defined]


class Either(trees.Node):
    """One of two measures, by a traced flag: tempering gives each level its own."""

    is_first: Array
    first: Invariant
    second: Invariant

    def crank_nicolson(self, *args: Any) -> Position:
        moves = self.first.crank_nicolson(*args), self.second.crank_nicolson(*args)
        return trees.where(self.is_first, *moves)

    def log_ratio(self, of_first: Any) -> LogDensity:
        """log second / self, given log second / first."""
        return jax.tree_util.Partial(_if_first, self.is_first, of_first)


def _if_first(is_first: Array, fn: LogDensity, x: Position) -> Scalar:
    return trees.where(is_first, fn(x), 0)
