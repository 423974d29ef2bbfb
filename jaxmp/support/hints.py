"""Hints that change no value, but tell XLA's CPU compiler how to cut the work into loops.

Left alone, it copies a cheap-looking producer into every consumer: a cloud's noise is then
drawn again for each coordinate that the density reads, in loops too short to vectorise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, PyTree

_SHORT = 32


def _store(x: Array) -> Array:
    def behind_loop(x: Array) -> Array:
        if x.ndim > 1:  # or a transpose would be only a relabelling
            x = with_layout_constraint(x, Layout(tuple(range(x.ndim))))
        # The compiler fuses through a barrier, but not through a loop that depends on one.
        never = lax.optimization_barrier(False)
        return lax.while_loop(lambda c: c[0], lambda c: (False, -c[1]), (never, x))[1]

    return lax.platform_dependent(x, cpu=behind_loop, default=lambda x: x)


def once(tree: PyTree) -> PyTree:
    """`tree`, computed once however many proposals read it."""
    return jax.tree.map(_store, tree)


@jax.custom_batching.custom_vmap
def _settle(x: Array) -> Array:
    return x if x.size < _SHORT else _store(x)


@_settle.def_vmap
def _settle_batch(batch_size: int, is_batched: list[bool], x: Array) -> tuple[Array, bool]:
    if x.shape[-1] < min(batch_size, _SHORT):
        return jnp.moveaxis(_settle(jnp.moveaxis(x, 0, -1)), -1, 0), True
    return _settle(x), True


def settle(tree: PyTree) -> PyTree:
    """`tree`, computed once unless it is tiny, and stored with a long axis last.

    A CPU vectorises the last axis only, so under `vmap` short vectors are stored transposed.
    """
    return jax.tree.map(_settle, tree)


def batch_last(fn: Callable[..., Array], size: int) -> Callable[..., Array]:
    """`fn(row, *others)`, which makes a vector of length `size`, or a column for each of many rows.

    Under `vmap` over the row alone, short vectors are computed as columns. To transpose them
    only when they are stored would leave the loops short.
    """
    one = jax.custom_batching.custom_vmap(fn)

    @one.def_vmap
    def many(batch_size: int, is_batched: Any, *args: Any) -> tuple[Array, bool]:
        if size < min(batch_size, _SHORT) and not any(jax.tree.leaves(is_batched[1:])):
            return fn(*args).T, True
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        return jax.vmap(fn, axes)(*args), True

    return one


def even_length(n: int) -> int:
    """`n`, or if it is large a little more, that threads can share equally.

    Unequal shares put a bounds check in the loop, and then the generator is not vectorised.
    """
    return n if n < 1024 else n + -n % 16


def concatenate(*parts: Array) -> Array:
    """`jnp.concatenate`, kept from becoming a pad: that loop branches at every element."""
    return jnp.concatenate([lax.optimization_barrier(x) for x in parts])
