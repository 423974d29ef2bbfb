"""Checks of user input. Traced values pass: they have no number to look at."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python int of at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets array shapes: pass a Python int, not a traced value.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise ValueError(f"{name} must be an int of at least {minimum}, got {value!r}.")
    return number


def require(name: str, tree: PyTree, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    """Raise unless `holds` is true of every number in `tree`."""
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            continue
        values = np.asarray(leaf)
        if values.dtype.kind not in "fiub":
            raise TypeError(f"{name} must be real numbers, got {type(leaf).__name__}.")
        bad = values[~np.asarray(holds(values))]
        if bad.size:
            raise ValueError(f"{name} must be {wanted}, got {bad.flat[0]:g}.")


def finite(name: str, tree: PyTree) -> None:
    require(name, tree, np.isfinite, "finite")


def positive(name: str, tree: PyTree) -> None:
    require(name, tree, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def scalar(name: str, value: Any) -> Array:
    """`value` as a floating-point scalar array, so that changing it compiles nothing."""
    if value is None or np.shape(value) != ():
        raise ValueError(f"{name} must be one number; for several values, use jax.vmap.")
    return jnp.asarray(value, dtype=float)


def positive_definite(name: str, matrix: Any) -> None:
    if np.ndim(matrix) != 2 or np.shape(matrix)[0] != np.shape(matrix)[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {np.shape(matrix)}.")
    finite(name, matrix)
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix, dtype=float)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-4 * np.outer(scale, scale)):
        raise ValueError(f"{name} must be symmetric: pass the matrix, not its Cholesky factor.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive definite: add a small multiple of the identity."
        ) from None


@contextlib.contextmanager
def written_in_jax(name: str) -> Iterator[None]:
    """Around a call of the user's model: say what to do if JAX cannot trace it."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} is not JAX code: use jax.numpy, and jnp.where for if; or wrap it in "
            "jaxmp.black_box."
        ) from error


def key(value: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and dtype == np.uint32 and value.ndim == 1:
        value = jax.random.wrap_key_data(value)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or value.shape != ():
        raise TypeError("key must be one JAX random key, such as jax.random.key(0).")
    return value
