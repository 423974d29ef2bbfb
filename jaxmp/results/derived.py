"""Functions of each draw."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.support import checks, conversion, host, precision, trees

_BATCH = 64  # draws that go through a function at once
_WHOLE = "position"  # the name of draws that are not a dict, once others lie beside them


def at_each(fn: Callable[[PyTree], PyTree], draws: PyTree) -> PyTree:
    """`fn` of each draw, shaped (chain, draw, ...). One that JAX cannot trace runs in a loop."""
    leading = jax.tree.leaves(draws)[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    try:
        precise = conversion.following(flat, fn, lambda f: f(trees.zeros(trees.take(flat, 0))))
        with host.original_errors(), precision.full(), precise as f:
            values = jax.jit(lambda rows: jax.lax.map(f, rows, batch_size=_BATCH))(flat)
            values = jax.tree.map(np.asarray, values)
    except (TypeError, jax.errors.JAXIndexError):
        each = [fn(trees.take(flat, i)) for i in range(leading[0] * leading[1])]
        values = jax.tree.map(lambda *xs: np.stack(xs), *each)
    return jax.tree.map(lambda x: x.reshape(leading + x.shape[1:]), values)


def at_random(fn: Callable[[Any, PyTree], PyTree], key: Any, draws: PyTree) -> PyTree:
    """`fn(key, draw)` of each draw. Each has a key of its own, which a longer run would keep."""

    def one(row: tuple[PyTree, Any, Any]) -> PyTree:
        return fn(jax.random.fold_in(jax.random.fold_in(key, row[1]), row[2]), row[0])

    key = checks.key(key)
    return at_each(one, (draws, *np.indices(jax.tree.leaves(draws)[0].shape[:2], np.int32)))


def with_values(draws: PyTree, added: tuple[str, ...], fn: Any) -> tuple[PyTree, tuple[str, ...]]:
    """The draws with the dict `fn(draw)` added, and all the names that have now been added."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of one draw, got {type(fn).__name__}.")
    values = at_each(fn, draws)
    if not isinstance(values, Mapping):
        raise TypeError('fn must return a dict that names its values, such as {"ratio": a / b}.')
    if not isinstance(draws, dict) or not all(isinstance(name, str) for name in draws):
        draws, added = {_WHOLE: draws}, (_WHOLE,)
    if taken := sorted(values.keys() & draws.keys()):
        raise ValueError(f"fn returned {taken[0]!r}, which the draws have: give it another name.")
    return draws | dict(values), (*added, *values)


def original(draws: PyTree, added: tuple[str, ...]) -> PyTree:
    if not added:
        return draws
    rest = {name: x for name, x in draws.items() if name not in added}
    return rest or draws[_WHOLE]
