"""The recent part of a chain's warm-up, from which a `Frame` is fitted again and again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxmp.chains.warmup.tuners import Clock
from jaxmp.support import trees

_MOST_NUMBERS = 2**20


class History(NamedTuple):
    """A ring of points, thinned so that it reaches back to half the present time."""

    rows: PyTree
    times: Array  # −1 for a row that is not yet written
    is_new: Array  # whether the chain had moved since the row before
    count: Array

    @classmethod
    def empty(cls, like: PyTree) -> "History":
        """For points like these. Their leading axes are a batch."""
        *batch, size = jax.tree.leaves(like)[0].shape
        shape = (*batch, min(max(_MOST_NUMBERS // size, 32), 400))
        rows = jax.tree.map(lambda x: jnp.zeros((*shape, size), x.dtype), like)
        times = jnp.full(shape, -1, jnp.int32)
        return cls(rows, times, jnp.zeros(shape, bool), jnp.zeros(batch, jnp.int32))

    def add(self, point: PyTree, is_active: Array, clock: Clock) -> "History":
        length = len(self.times)
        slot, last = self.count % length, (self.count - 1) % length
        is_due = is_active & (2 * length * (clock.t - self.times[last]) >= clock.t)
        point = trees.cast(point, self.rows)
        new = (point, clock.t, trees.differ(point, trees.take(self.rows, last)))

        def put(stack: Array, x: Array) -> Array:
            x = jnp.where(is_due, x, stack[slot]).astype(stack.dtype)
            return jax.lax.dynamic_update_index_in_dim(stack, x, slot, 0)

        return History(*jax.tree.map(put, self[:3], new), self.count + is_due)

    def num_draws(self, is_used: Array) -> Array:
        return jnp.sum(is_used & self.is_new)

    def since(self, t: Array) -> Bool[Array, " rows"]:
        """Which rows are that recent, and finite."""
        are_finite = [jnp.isfinite(x).all(axis=1) for x in jax.tree.leaves(self.rows)]
        return (self.times >= t) & jnp.stack(are_finite).all(axis=0)


def centered(rows: Array, is_used: Array) -> tuple[Array, Array]:
    """The used rows' mean, and rows X with XᵀX their covariance. Equal rows give exact zeros."""
    origin, n = rows[jnp.argmax(is_used)], jnp.maximum(is_used.sum(), 1).astype(rows.dtype)
    rows = jnp.where(is_used[:, None], rows - origin[None], 0)
    mean = rows.sum(axis=0) / n
    return origin + mean, jnp.where(is_used[:, None], rows - mean[None], 0) / jnp.sqrt(n)


def leading_directions(rows: Array, rank: int, num_turns: int = 2) -> Array:
    """About the first right singular vectors, as rows, by subspace iteration."""
    rows = rows / jnp.maximum(jnp.abs(rows).max(), jnp.finfo(rows.dtype).tiny)
    mixing = jnp.cos(jnp.arange(rank * len(rows), dtype=rows.dtype) ** 1.5).reshape(rank, -1)

    def turn(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = jnp.linalg.qr((carry[0] @ rows).T)[0].T
        return basis @ rows.T, basis

    start = (mixing, jnp.zeros((rank, rows.shape[1]), rows.dtype))
    along, basis = jax.lax.fori_loop(0, num_turns, turn, start)
    return jnp.linalg.eigh(along @ along.T)[1][:, ::-1].T @ basis
