"""The recent part of a chain's warm-up, from which a `Preconditioner` is fitted again and again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxmp.adaptation.tuners import Clock
from jaxmp.support import arrays, trees


class History(NamedTuple):
    """A ring of points, thinned so that it reaches back to half the present time."""

    rows: PyTree
    times: Array  # −1 for a row that is not kept
    is_new: Array  # whether the chain had moved since the row before
    num_added: Array
    last: tuple[Array, Array]  # the latest row's time and point

    @classmethod
    def empty(cls, like: tuple[Array, ...], length: int) -> "History":
        """For points like these. Their leading axes are a batch."""
        *batch, size = like[0].shape
        shape = (*batch, length)
        rows = tuple(jnp.zeros((*shape, size), x.dtype) for x in like)
        times, count = jnp.full(shape, -1, jnp.int32), jnp.zeros(batch, jnp.int32)
        return cls(rows, times, jnp.zeros(shape, bool), count, (count - 1, like[0]))

    def add(self, point: tuple[Array, ...], is_active: Array, clock: Clock) -> "History":
        """Every step writes a row and reads none, or XLA would copy the whole ring each time."""
        length, point = len(self.times), trees.cast(point, self.rows)
        is_due = is_active & (2 * length * (clock.t - self.last[0]) >= clock.t)
        new = (point, jnp.where(is_due, clock.t, -1), jnp.any(point[0] != self.last[1]))

        def put(stack: Array, x: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                stack, x.astype(stack.dtype), self.num_added % length, 0
            )

        last = trees.where(is_due, trees.cast((clock.t, point[0]), self.last), self.last)
        return History(*jax.tree.map(put, self[:3], new), self.num_added + is_due, last)  # type: ignore[call-arg]

    def num_draws(self, is_used: Array) -> Array:
        return (is_used & self.is_new).sum()

    def since(self, t: Array) -> Bool[Array, " rows"]:
        """Which rows are that recent, and finite."""
        xp = arrays.namespace(self.times)
        are_finite = [xp.isfinite(x).all(axis=1) for x in jax.tree.leaves(self.rows)]
        return (self.times >= t) & xp.stack(are_finite).all(axis=0)


def centered(rows: Array, is_used: Array) -> tuple[Array, Array]:
    """The used rows' mean, and rows X with XᵀX their covariance. Equal rows give exact zeros."""
    xp = arrays.namespace(rows)
    origin, n = rows[xp.argmax(is_used)], xp.maximum(is_used.sum(), 1).astype(rows.dtype)
    rows = xp.where(is_used[:, None], rows - origin[None], 0)
    mean = rows.sum(axis=0) / n
    return origin + mean, xp.where(is_used[:, None], rows - mean[None], 0) / xp.sqrt(n)


def leading_directions(rows: Array, rank: int, num_turns: int = 2) -> Array:
    """About the first right singular vectors, as rows, by subspace iteration."""
    xp = arrays.namespace(rows)
    rows = rows / xp.maximum(xp.abs(rows).max(), xp.finfo(rows.dtype).tiny)
    mixing = xp.cos(xp.arange(rank * len(rows), dtype=rows.dtype) ** 1.5).reshape(rank, -1)

    def turn(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = xp.linalg.qr((carry[0] @ rows).T)[0].T
        return basis @ rows.T, basis

    start = (mixing, xp.zeros((rank, rows.shape[1]), rows.dtype))
    along, basis = arrays.fori_loop(num_turns, turn, start)
    return xp.linalg.eigh(along @ along.T)[1][:, ::-1].T @ basis
