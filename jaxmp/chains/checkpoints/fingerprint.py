"""What tells one run from another, to within rounding."""

import dataclasses
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import PyTree

from jaxmp.support import host, trees

_ROUNDINGS = 8  # by which the same arithmetic may differ between two programs
_NO_MATTER = 0.02  # in a log density


def digest(tree: PyTree) -> list[list[float]]:
    """For each leaf: its norm, its projection on a fixed direction, and its precision."""

    def one(leaf: Any) -> list[float]:
        eps = np.finfo(leaf.dtype).eps if leaf.dtype in (np.float32, np.float64) else 1e-15
        x = np.asarray(leaf).ravel()
        x = np.concatenate([x.real, x.imag]) if np.iscomplexobj(x) else x
        x = np.nan_to_num(x.astype(float), nan=0.0, posinf=1.0, neginf=-1.0)
        power = np.frexp(np.abs(x).max(initial=1))[1]  # a prior's table has squares that overflow
        x = np.ldexp(x, -power)
        with np.errstate(over="ignore"):  # a lognormal's reaches the largest float
            both = np.ldexp([np.linalg.norm(x), x @ np.cos(np.arange(x.size))], power)
        return [*np.nan_to_num(both).tolist(), float(eps)]

    return [one(x) for x in jax.tree.leaves(tree) if not trees.is_key(x)]


def agree(a: Any, b: Any, *, roundings: float) -> bool:
    """Whether two settings are equal, or two digests within so many rounding errors."""
    if not (isinstance(a, list) and isinstance(b, list)):
        return bool(a == b)

    def is_near(x: list[float], y: list[float]) -> bool:
        norm = x[0] if x[0] < np.inf else y[0]  # earlier releases let it overflow
        return x[2] == y[2] and max(abs(norm - y[0]), abs(x[1] - y[1])) <= roundings * x[2] * norm

    return len(a) == len(b) and all(map(is_near, a, b))


def describe(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The classes, whole numbers and array digests inside a sampler, each under its path."""
    if isinstance(node, trees.Holder):
        yield from describe(node.value, path)
    elif isinstance(node, eqx.Module):
        yield f"the class of {path}", type(node).__name__
        for field in dataclasses.fields(node):
            if field.metadata.get("changes_chain", True):
                inner = path if field.name in ("__self__", "options") else f"{path}.{field.name}"
                value = getattr(node, field.name, None)
                yield from (
                    (k, v) for k, v in describe(value, inner) if k != f"the class of {path}"
                )
    elif isinstance(node, tuple | list | dict):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from describe(child, f"{path}[{key!r}]")
    elif eqx.is_array(node):
        yield path, digest(node)
    elif isinstance(node, int | float | str):
        yield path, node


def constants(fn: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """The numbers that `fn` closes over, with a checksum of the operations that read them."""
    with jax.debug_key_reuse(False):
        traced = jax.make_jaxpr(lambda *x: fn(*x))(*args)
    found, names = list(traced.consts), []
    for equation in host.equations(traced.jaxpr):
        names.append(f"{equation.primitive.name} {len(equation.invars)}")
        found += [x.val for x in equation.invars if isinstance(x, Literal)]
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                found += getattr(part, "consts", ())
    arrays = [np.asarray(x) for x in found if not trees.is_key(x)]
    return {
        "program": zlib.crc32(f"{jax.__version__} {names} {len(arrays)}".encode()),
        "digests": digest(arrays),
        "is_whole": not host.has_host_model(traced.jaxpr),
    }


def same_constants(stored: dict[str, Any] | None, now: dict[str, Any]) -> bool | None:
    """None if they cannot tell: another JAX or other code, or a black box with data of its own."""
    if stored is None or stored["program"] != now["program"]:
        return None
    return agree(stored["digests"], now["digests"], roundings=_ROUNDINGS) and (
        now["is_whole"] or None
    )


def same_values(stored: Any, now: Any, has_same_data: bool | None = None) -> bool:
    """Whether log densities at the same positions are of one model.

    Unless the data are known to be the same, the tolerance is hardly more than the numbers' own
    rounding, so that a large log likelihood hides no change.
    """
    now = np.asarray(now)
    eps = np.finfo(np.result_type(now.dtype, np.float32)).eps
    rtol = 1e-4 if has_same_data else max(_ROUNDINGS * eps, 1e-12)
    is_close = np.allclose(stored, now, rtol=rtol, atol=_NO_MATTER, equal_nan=True)
    return has_same_data is not False and bool(is_close)
