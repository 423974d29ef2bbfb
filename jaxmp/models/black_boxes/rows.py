"""Batches on the host: PyTrees of NumPy arrays with one row for each evaluation."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


class WrongValue(ValueError):
    """A mistake in the model, which is never taken for a bad proposal."""


def count(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


def name(batch: PyTree) -> bytes:
    return b"".join(x.tobytes() for x in jax.tree.leaves(batch))


def take(batch: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index].copy(), batch)


def split(batch: PyTree) -> list[PyTree]:
    """The rows, which a model may change without harm."""
    leaves, structure = jax.tree.flatten(batch)
    if isinstance(batch, np.ndarray):
        return list(batch.copy())
    return [
        jax.tree.unflatten(structure, row) for row in zip(*(x.copy() for x in leaves), strict=True)
    ]


def blank(shapes: PyTree, *leading: int) -> PyTree:
    """NaN, or zero for integers."""
    return jax.tree.map(
        lambda x: np.full((*leading, *x.shape), np.nan if is_real(x) else 0, x.dtype), shapes
    )


def is_real(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, np.floating)


def is_nan(batch: PyTree) -> np.ndarray:
    """Which rows have only NaN for their floating-point numbers."""
    n = count(batch)
    flags = [np.isnan(x).reshape(n, -1).all(axis=1) for x in jax.tree.leaves(batch) if is_real(x)]
    return np.all(flags, axis=0) if flags else np.zeros(n, bool)


def put(batch: PyTree, index: Any, values: PyTree) -> None:
    for x, new in zip(jax.tree.leaves(batch), jax.tree.leaves(values), strict=True):
        x[index] = new


def unmasked(value: Any) -> np.ndarray:
    """A masked entry is no answer, so it becomes NaN."""
    if not isinstance(value, np.ma.MaskedArray | list | tuple):
        return np.asarray(value)
    array = np.ma.asarray(value)
    return np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else array.data


def store(name: str, batch: PyTree, index: Any, value: Any) -> None:
    """Put what the user's function `name` returned into a row, or into an array of rows."""

    def one(rows: np.ndarray, value: Any) -> None:
        array, shape = unmasked(value), np.shape(index) + rows.shape[1:]
        if rows.ndim == 1 and array.shape == (*shape, 1):  # as UM-Bridge gives a log density
            array = array[..., 0]
        if array.shape != shape or array.dtype.kind not in "fiub":
            got = f"shape {array.shape}" if array.dtype.kind in "fiub" else type(value).__name__
            raise WrongValue(f"{name} must return real numbers of shape {shape}, got {got}")
        rows[index] = array

    try:
        with np.errstate(over="ignore"):
            if isinstance(batch, np.ndarray):
                one(batch, value)
            else:
                jax.tree.map(one, batch, value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise WrongValue(
            f"{error}. If that is a failed solve, raise an exception instead, as in "
            '`if not solution.success: raise RuntimeError(solution.message)`: on_error="reject" '
            "then rejects the proposal."
        ) from None
