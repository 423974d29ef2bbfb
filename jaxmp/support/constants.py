"""The NumPy arrays that a model closes over, when it is traced in more than one precision.

JAX converts such an array when it first meets it, and hands out that same copy for as long as any
program holds it, whatever the precision is by then. So a float64 trace may get rounded data, and
a float32 one may get an array that it cannot compile. Only `jax.clear_caches` frees the copies,
at the price of compiling again, so it is called only if one is really held.
"""

import contextlib
import contextvars
import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

_held: contextvars.ContextVar[list[np.ndarray] | None] = contextvars.ContextVar(
    "held", default=None
)


def is_wide() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@contextlib.contextmanager
def precision(wide: bool) -> Iterator[None]:
    """`jax.enable_x64(wide)`. Whatever reads the user's arrays inside must first be `traced`."""
    if wide == is_wide():
        yield
        return
    outer, copies = _held.get(), list[np.ndarray]()
    _free(outer or [])
    token = _held.set(copies)
    try:
        with jax.enable_x64(wide):
            yield  # while `copies` lives, every trace gets those very ones
    finally:
        _held.reset(token)
        _free(copies)


def traced(fn: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """The closed jaxpr and the results' shapes, with its own NumPy arrays in this precision."""
    held, other_size = _held.get(), 4 if is_wide() else 8
    for _ in range(2):
        with jax.debug_key_reuse(False):
            closed, shapes = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*args)
        copies: list[np.ndarray] = []
        closed = _detached(closed, copies)
        if held is None:
            break
        held += [x for x in copies if x.real.itemsize != other_size]
        copies[:] = [x for x in copies if x.real.itemsize == other_size]
        if not _free(copies):
            break
    return closed, shapes


def _free(copies: list[np.ndarray]) -> bool:
    """Empty the list, and JAX's caches if they hold any of it. Returns whether they did."""
    watched = [weakref.ref(x) for x in copies]
    copies.clear()
    for release in (gc.collect, jax.clear_caches):
        if all(x() is None for x in watched):
            return False
        release()
    gc.collect()
    return True


def _detached(node: Any, copies: list[np.ndarray]) -> Any:
    """A program with NumPy arrays of its own. `copies` gains those that it had."""
    if type(node) is tuple:
        parts = tuple(_detached(x, copies) for x in node)
        return node if all(x is y for x, y in zip(parts, node, strict=True)) else parts
    if not isinstance(node, Jaxpr | ClosedJaxpr):
        return node
    jaxpr: Any = getattr(node, "jaxpr", node)
    consts, count = list(getattr(node, "consts", ())), len(copies)
    copies += [x for x in consts if isinstance(x, np.ndarray)]
    params = [{k: _detached(v, copies) for k, v in x.params.items()} for x in jaxpr.eqns]
    if len(copies) == count:
        return node
    new = jaxpr.replace(eqns=[x.replace(params=y) for x, y in zip(jaxpr.eqns, params, strict=True)])
    own = [x.copy() if isinstance(x, np.ndarray) else x for x in consts]
    return ClosedJaxpr(new, own) if isinstance(node, ClosedJaxpr) else new
