"""Random numbers by address: a key names an endless table, and row j belongs to point j.

Any device can therefore make any proposal, and make it again, with no key splitting. The
entries are Threefry-2x32 with 20 rounds (Salmon et al. 2011), JAX's default generator. It is
written out here because JAX lowers it to a loop on a CPU, which XLA cannot fuse.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmp.core.fusion import settle

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key: PRNGKeyArray, row: Any, column: Any) -> tuple[UInt32[Array, "..."], ...]:
    """The two random words at (row, column)."""
    words = jax.random.key_data(key)
    if words.shape != (2,):  # another generator's key
        words = jax.random.bits(key, (2,), jnp.uint32)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    a, b = jnp.broadcast_arrays(jnp.asarray(row), jnp.asarray(column))
    a, b = a.astype(jnp.uint32) + schedule[0], b.astype(jnp.uint32) + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(bits))
            right = lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(left, right))
        a, b = a + schedule[block % 3], b + (schedule[(block + 1) % 3] + np.uint32(block))
    return a, b


def subkey(key: PRNGKeyArray, row: Any) -> PRNGKeyArray:
    """A fresh key, in place of the numbers of a row."""
    return jax.random.wrap_key_data(jnp.stack(threefry(key, row, 0)), impl="threefry2x32")


def _unit(words: Array, dtype: Any) -> Array:
    """Uniform on (0, 1]. It goes through int32, which CPUs convert in one instruction."""
    return ((words >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def uniform(key: PRNGKeyArray, row: Any, size: int, dtype: Any) -> Float[Array, " size"]:
    """The start of a row as uniform numbers strictly between 0 and 1."""
    words, _ = threefry(key, row, jnp.arange(size, dtype=jnp.uint32))
    return jnp.minimum(_unit(words, dtype), 1 - jnp.finfo(dtype).epsneg)


def index_or_uniform(key: PRNGKeyArray, index: Array, size: int) -> Array:
    """`index`, or if it is negative one drawn uniformly below `size`, from row `size`."""
    word, _ = threefry(key, size, 0)
    return jnp.where(index < 0, (word % np.uint32(size)).astype(jnp.int32), index)


@functools.partial(jax.jit, static_argnums=(2, 3))
def normal(key: PRNGKeyArray, row: Any, size: int, dtype: Any) -> Float[Array, " size"]:
    """The start of a row as standard normal numbers, by Box and Muller's transform."""
    real = jnp.promote_types(dtype, jnp.float32)
    columns = jnp.arange((size + 1) // 2, dtype=jnp.uint32)
    a, b = threefry(key, row, columns.squeeze())  # an axis of length 1 would defeat `settle`
    # A CPU kernel has one output. As a complex number, both words come from one pass.
    pair = settle(lax.complex(_unit(a, real), _unit(b, real)))
    radius = jnp.sqrt(-2 * jnp.log(pair.real))
    turns = jnp.abs(pair.imag[None] - jnp.array([0.5, 0.25], real).reshape(2, *[1] * a.ndim))
    both = radius[None] * _sine(2 * math.pi * (0.25 - jnp.minimum(turns, 1 - turns)))
    return settle(both).reshape(-1)[:size].astype(dtype)


def _sine(x: Array) -> Array:
    """sin x to rounding for |x| ≤ π/2. Unlike `jnp.sin`, a polynomial is vectorised."""
    series = jnp.zeros_like(x)
    for k in reversed(range(11 if x.dtype == jnp.float64 else 6)):
        series = series * (x * x) + (-1) ** k / math.factorial(2 * k + 1)
    return x * series
