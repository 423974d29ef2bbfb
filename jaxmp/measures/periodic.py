"""The uniform law on a circle, as the direction of two numbers of white noise."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.trees import Scalar


@convertible
def periodic(low: Any, high: Any, shape: int | tuple[int, ...] = ()) -> "Periodic":
    """A leaf of a `Prior` for an angle or a phase: uniform, with `high` the same point as `low`.

    Chains pass from one end to the other as they pass anywhere else. The likelihood should have
    the period `high - low`. Summaries and plots of such a leaf are circular.

    Examples:
        >>> prior = jaxmp.Prior({"phase": jaxmp.periodic(0, 2 * np.pi)})
    """
    checks.finite("low and high", (low, high))
    shape = tuple(checks.count("Each entry of shape", n) for n in np.atleast_1d(shape).tolist())
    low, high = trees.as_arrays("low", low), trees.as_arrays("high", high)
    try:
        shape = np.broadcast_shapes(shape, low.shape, high.shape)
    except ValueError:
        raise ValueError(f"low and high must be numbers, or broadcast to shape {shape}.") from None
    checks.positive("high - low", high - low)
    return Periodic(low, high, shape)


class Periodic(WhiteNoiseMap):
    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def white_size(self) -> int:
        return 2 * math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return trees.dtype((self.low, self.high))

    @property
    def circles(self) -> dict[tuple[Any, ...], tuple[Any, Any]]:
        return {(): (np.asarray(self.low), np.asarray(self.high))}

    @property
    def rays(self) -> list[np.ndarray]:
        return [np.arange(self.white_size).reshape(-1, 2)]

    def point(self, white: Float[Array, " n"]) -> Array:
        turns = angle(white.reshape(*self.shape, 2)) / (2 * math.pi)
        x = (self.low + self.high) / 2 + (self.high - self.low) * turns
        return jnp.clip(x, self.low, self.high)

    def whiten(self, x: Array) -> Float[Array, " n"]:
        """Noise of length 1. Any number is an angle, though it be outside the bounds."""
        turns = (x - (self.low + self.high) / 2) / (self.high - self.low)
        return direction(2 * math.pi * turns).ravel()

    def draw_white(self, key: PRNGKeyArray, x: Array) -> Float[Array, " n"]:
        fresh = noise.normal(key, 0, self.white_size, self.dtype).reshape(-1, 2)
        return self.whiten(x) * jnp.repeat(jnp.linalg.norm(fresh, axis=1), 2)

    def logdensity(self, x: Array) -> Scalar:
        is_inside = (x >= self.low) & (x <= self.high)
        return jnp.sum(jnp.where(is_inside, -jnp.log(self.high - self.low), -jnp.inf))


def off_centre(z: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """z, unless it is 0, where searches start and where a direction has no gradient."""
    return jnp.where(jnp.any(z != 0, -1, keepdims=True), z, z.at[..., 0].add(1))


def angle(z: Float[Array, "... 2"]) -> Array:
    z = off_centre(z)
    return jnp.arctan2(z[..., 1], z[..., 0])


def direction(x: Array) -> Float[Array, "... 2"]:
    return jnp.stack([jnp.cos(x), jnp.sin(x)], -1)
