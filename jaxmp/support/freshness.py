"""Keeps compiled code from outliving the values that a user's function reads from outside.

JAX knows a function by its identity, so after `data = new_data` in a notebook it would go on
with the old data. The drivers trace the model again, and make what they see part of its identity.
"""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxmp.support import checks, host, trees


def stamped(tree: PyTree, use: Callable[..., Any], *args: Any) -> PyTree:
    """`tree` with its functions marked by the operations and constants of `use(tree, *args)`."""
    traced = jax.make_jaxpr(lambda *inputs: use(*inputs))(tree, *args)
    constants, operations = list(traced.consts), []
    for equation in host.equations(traced.jaxpr):
        constants += [x.val for x in equation.invars if isinstance(x, Literal)]
        plain = [x for x in equation.params.values() if _is_plain(x)]
        operations.append((equation.primitive.name, plain))
    constants += [x.val for x in traced.jaxpr.outvars if isinstance(x, Literal)]
    stamp = zlib.crc32(repr(operations).encode())
    for constant in constants:
        if not checks.is_traced(constant):
            numbers = jax.random.key_data(constant) if trees.is_key(constant) else constant
            stamp = zlib.crc32(np.asarray(numbers).tobytes(), stamp)
    return jax.tree.map(
        lambda x: trees.Opaque(x.value, stamp) if isinstance(x, trees.Opaque) else x,
        tree,
        is_leaf=lambda x: isinstance(x, trees.Opaque),
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float)
