"""Keeps compiled code from outliving the model that it was compiled for.

JAX knows a function by its identity, so after `data = new_data` in a notebook it would go on
with the old data. The drivers trace their whole program again, and make what they see a static
argument of whatever they compile: its operations and their wiring, its constants, its callbacks.
"""

import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxmp.support import trees

_DEPTH = 12  # of closures within closures, beyond which a callback is known by identity
_known: weakref.WeakKeyDictionary[Any, tuple[str, list[Any]]] = weakref.WeakKeyDictionary()


def stamp(use: Callable[..., Any], *args: Any) -> Hashable:
    """A value that two calls share only if `use(*args)` is the same program in both."""
    with jax.debug_key_reuse(False):
        traced, shapes = jax.make_jaxpr(lambda *x: use(*x), return_shape=True)(*args)
    return re.sub(r"0x\w+", "", str(jax.tree.structure(shapes))), of_jaxpr(traced)


def of_jaxpr(program: Any) -> Hashable:
    digest, callbacks = _digest(program)
    return digest.encode(), *(_content(x, _DEPTH) for x in callbacks)


def stamped(value: Any, use: Callable[..., Any], *args: Any) -> trees.Opaque:
    """`value` as an argument for `jax.jit`, marked by the program `use(value, *args)`."""
    return trees.Opaque(
        value, stamp(lambda x, *rest: use(x.value, *rest), trees.Opaque(value), *args)
    )


def _digest(program: Any) -> tuple[str, list[Any]]:
    """Of a program's text; and its callbacks. An inner one that JAX has kept is read only once."""
    if program not in _known:
        callbacks: list[Any] = []
        text = re.sub(r"0x\w+", "", "\n".join(_lines(program, callbacks)))
        _known[program] = hashlib.sha1(text.encode()).hexdigest(), callbacks
    return _known[program]


def _lines(program: Any, callbacks: list[Any]) -> Iterator[str]:
    yield from map(_numbers, getattr(program, "consts", ()))
    jaxpr = getattr(program, "jaxpr", program)
    names: dict[Any, int] = {}

    def spell(atoms: Any) -> str:
        return " ".join(
            _numbers(x.val) if isinstance(x, Literal) else str(names.setdefault(x, len(names)))
            for x in atoms
        )

    yield spell([*jaxpr.constvars, *jaxpr.invars]) + str([x.aval for x in jaxpr.invars])
    for equation in jaxpr.eqns:
        yield f"{spell(equation.outvars)} = {equation.primitive.name} {spell(equation.invars)}"
        for name, value in equation.params.items():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Jaxpr | ClosedJaxpr):
                    digest, inner = _digest(part)
                    callbacks += inner
                    yield digest
                elif name == "callback":
                    callbacks.append(part)
                elif not callable(part) or isinstance(part, type):  # rules are already applied
                    yield _numbers(part) if isinstance(part, np.ndarray) else f"{name}={part!r}"
    yield spell(jaxpr.outvars)


def _numbers(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return "traced"
    x = np.asarray(jax.random.key_data(value) if trees.is_key(value) else value)
    data = x.tobytes()
    return f"{x.dtype.str}{x.shape}{(data if x.size < 4 else hashlib.sha1(data).digest()).hex()}"


def _content(value: Any, depth: int) -> Hashable:
    """A callback is often made anew at each trace, so it is known by its code and closure."""

    def of(parts: Any) -> Hashable:
        return type(value), *(_content(part, depth - 1) for part in parts)

    if isinstance(value, jax.Array | np.ndarray):
        return _numbers(value)
    if depth and isinstance(value, types.FunctionType):
        cells = map(_in_cell, value.__closure__ or ())
        return value.__code__, of([*cells, value.__defaults__, value.__kwdefaults__])
    if depth and isinstance(value, types.MethodType):
        return of([value.__func__, value.__self__])
    if depth and isinstance(value, functools.partial):
        return of([value.func, value.args, value.keywords])
    if depth and isinstance(value, tuple | list | dict):
        return of(value.items() if isinstance(value, dict) else value)
    if depth and dataclasses.is_dataclass(value) and not isinstance(value, type):
        return of(getattr(value, field.name, None) for field in dataclasses.fields(value))
    return trees.hashable(value)


def _in_cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
