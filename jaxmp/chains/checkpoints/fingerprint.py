"""What tells one run from another, to within rounding."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.support import trees


def digest(tree: PyTree) -> list[list[float]]:
    """For each leaf: its norm, its projection on a fixed direction, and its precision."""

    def one(leaf: Any) -> list[float]:
        eps = np.finfo(leaf.dtype).eps if leaf.dtype in (np.float32, np.float64) else 1e-15
        x = np.asarray(leaf).ravel()
        x = np.concatenate([x.real, x.imag]) if np.iscomplexobj(x) else x
        x = np.nan_to_num(x.astype(float), nan=0.0, posinf=1.0, neginf=-1.0)
        return [float(np.linalg.norm(x)), float(x @ np.cos(np.arange(x.size))), float(eps)]

    return [one(x) for x in jax.tree.leaves(tree) if not trees.is_key(x)]


def agree(a: Any, b: Any, *, roundings: float) -> bool:
    """Whether two settings are equal, or two digests within so many rounding errors."""
    if not (isinstance(a, list) and isinstance(b, list)):
        return bool(a == b)
    return len(a) == len(b) and all(
        x[2] == y[2] and max(abs(x[0] - y[0]), abs(x[1] - y[1])) <= roundings * x[2] * x[0]
        for x, y in zip(a, b, strict=True)
    )


def describe(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The classes, whole numbers and array digests inside a sampler, each under its path."""
    if isinstance(node, trees.Opaque):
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
