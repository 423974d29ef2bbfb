"""Hints that change no value, but tell XLA's CPU compiler how to cut the work into loops.

Left alone, it copies a cheap-looking producer into every consumer: a cloud's noise is then
drawn again for each coordinate that the density reads, in loops too short to vectorise.

One rule is for more than speed: **the generator's output is always stored, and so is whatever we
take a maximum of.** In JAX 0.10, LLVM looks for checksums in any maximum over 8, 16, …, 256
numbers, by following every path through the loop's body. The generator, or an unrolled ODE, has
more paths than it could ever finish, and a user's model may take a maximum anywhere.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array

_SHORT = 32


def _store(x: Array) -> Array:
    def behind_loop(x: Array) -> Array:
        if x.ndim > 1:  # or a transpose would be only a relabelling
            x = with_layout_constraint(x, Layout(tuple(range(x.ndim))))
        # The compiler fuses through a barrier, but not through a loop that depends on one.
        never = lax.optimization_barrier(False)
        return lax.while_loop(lambda c: c[0], lambda c: (False, -c[1]), (never, x))[1]

    return lax.platform_dependent(x, cpu=behind_loop, default=lambda x: x)


def _settler(fewest: int) -> Callable[[Array], Array]:
    one = jax.custom_batching.custom_vmap(lambda x: x if x.size < fewest else _store(x))

    @one.def_vmap
    def many(batch_size: int, is_batched: list[bool], x: Array) -> tuple[Array, bool]:
        if x.shape[-1] < min(batch_size, _SHORT):
            return jnp.moveaxis(one(jnp.moveaxis(x, 0, -1)), -1, 0), True
        return one(x), True

    return one


# Each computes an array once, unless it has fewer numbers than this. A CPU vectorises the last
# axis only, so under `vmap` short vectors are stored transposed.
store, before_maximum, settle = _settler(0), _settler(8), _settler(_SHORT)


def even_length(n: int) -> int:
    """`n`, or if it is large a little more, that threads can share equally.

    Unequal shares put a bounds check in the loop, and then the generator is not vectorised.
    """
    return n if n < 1024 else n + -n % 16
