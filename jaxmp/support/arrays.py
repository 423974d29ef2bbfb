"""For a fit that is written once over the array API.

NumPy runs it for one posterior, with nothing to compile, and JAX runs it under `jit` and `vmap`.
These are the few things that the API lacks, most of them control flow.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmp.support.checks import is_in_trace

T = TypeVar("T")


def namespace(*trees: PyTree) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def dot(a: Any, b: Any) -> Any:
    """A matrix product that no accelerator rounds."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def where(flag: Any, a: T, b: T) -> T:
    """One of two PyTrees."""
    if isinstance(flag, jax.Array):
        return jax.tree.map(lambda x, y: jnp.where(flag, x, y), a, b)
    return a if flag else b


def cond(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if isinstance(flag, jax.core.Tracer):
        return jax.lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    if is_in_trace():
        return jax.lax.while_loop(goes_on, step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def fori_loop(count: int, step: Callable[[Any, T], T], carry: T) -> T:
    if is_in_trace():
        return jax.lax.fori_loop(0, count, step, carry)
    for i in range(count):
        carry = step(i, carry)
    return carry


def each(fn: Callable[[Any], T], rows: PyTree) -> T:
    """`fn` of each row of a PyTree, in turn: batches of LAPACK calls from two chains can hang."""
    if is_in_trace():
        return jax.lax.map(fn, rows)
    count = len(jax.tree.leaves(rows)[0])
    found = [fn(jax.tree.map(lambda x, i=i: x[i], rows)) for i in range(count)]
    return jax.tree.map(lambda *xs: np.stack(xs), *found)


def at_least(is_needed: Any, rows: T) -> T:
    """The needed rows of a PyTree; or all of them, where shapes must be fixed."""
    return rows if isinstance(is_needed, jax.Array) else jax.tree.map(lambda x: x[is_needed], rows)


def unless_singular(fn: Callable[[], T], otherwise: T) -> T:
    """NumPy's factorisations raise where JAX's give NaN."""
    try:
        return fn()
    except np.linalg.LinAlgError:
        return otherwise


def like(tree: T, model: T) -> T:
    """In the types and the shapes of `model`."""
    xp = namespace(tree, model)
    return jax.tree.map(lambda x, y: xp.broadcast_to(xp.asarray(x, y.dtype), y.shape), tree, model)
