"""Two identity functions that tell XLA's CPU compiler where one kernel should end.

Left alone, it copies a cheap-looking producer into every consumer: a cloud's noise is then
drawn again for each coordinate that the density reads, in loops too short to vectorise.
"""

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
