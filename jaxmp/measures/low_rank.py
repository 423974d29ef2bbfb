"""The shape that warm-up learns: a scale for each coordinate, and a few directions' own."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmp.measures.roots import Root
from jaxmp.support import arrays
from jaxmp.support.trees import Scalar


class LowRank(Root):
    """D (I + Vᵀ (S − I) V), for diagonal D and S and orthonormal rows V. It takes rows too."""

    std: Float[Array, " d"]
    directions: Float[Array, "r d"]
    scales: Float[Array, " r"]

    @classmethod
    def diagonal(cls, std: Array, rank: int) -> "LowRank":
        """D alone, with room for `rank` directions. Leading axes of `std` are a batch."""
        xp, (*batch, d) = arrays.namespace(std), std.shape
        directions = xp.broadcast_to(xp.eye(rank, d, dtype=std.dtype), (*batch, rank, d))
        return cls(std, directions, xp.ones((*batch, rank), std.dtype))

    @property
    def size(self) -> int:
        return self.std.shape[-1]

    @property
    def rank(self) -> int:
        return self.scales.shape[-1]

    def color(self, white: Array) -> Array:
        return self.std.astype(white.dtype) * self._stretch(white, self.scales)

    def whiten(self, x: Array) -> Array:
        return self._stretch(x / self.std.astype(x.dtype), 1 / self.scales)

    def transpose(self, x: Array) -> Array:
        return self._stretch(self.std.astype(x.dtype) * x, self.scales)

    def log_det(self) -> Scalar:
        xp = arrays.namespace(self)
        return xp.sum(xp.log(self.std)) + xp.sum(xp.log(self.scales))

    def covariance(self) -> Array:
        """L Lᵀ: the matrix at full rank, and otherwise its diagonal."""
        if self.rank < self.size:
            along = (self.scales[:, None] ** 2 - 1) * self.directions**2
            return self.std**2 * (1 + along.sum(axis=0))
        rows = jax.vmap(self.color)(self.directions)
        return jnp.matmul(rows.T, rows, precision="highest")

    def stretched(self, directions: Array, factors: Array) -> "LowRank":
        """The root for noise that is first stretched along some orthonormal rows.

        Below full rank, it keeps the directions whose scales are farthest from 1.
        """
        first = LowRank(self.std, directions, factors)
        basis = jnp.linalg.qr(jnp.vstack([self.directions, directions]).T)[0].T
        images = jax.vmap(lambda x: self._stretch(first._stretch(x, factors), self.scales))(basis)
        if self.rank == self.size:  # D takes the marginal scales, so that S stays moderate
            norms = jnp.linalg.norm(images, axis=0)
            _, scales, turn = jnp.linalg.svd(images / norms[None])
            return LowRank(self.std * norms, turn, scales)
        _, scales, turn = jnp.linalg.svd(images @ basis.T)
        kept = jnp.argsort(-jnp.abs(jnp.log(scales)))[: self.rank]
        return LowRank(self.std, turn[kept] @ basis, scales[kept])

    def _stretch(self, x: Array, factors: Any) -> Array:
        if not self.rank:
            return x
        v, factors = self.directions.astype(x.dtype), factors.astype(x.dtype)
        along = arrays.dot(v, x.T).T
        if self.rank == self.size:  # x − VᵀV x would be rounding error, which S may magnify
            return arrays.dot(along * factors, v)
        return x + arrays.dot(along * (factors - 1), v)


def affordable_rank(size: int, most_numbers: int) -> int:
    """The full rank in few dimensions, and in many what so many numbers can hold."""
    return size if size <= 100 else min(64, most_numbers // size)
