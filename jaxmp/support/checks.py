"""Checks of user input. Traced values pass: they have no number to look at."""

import contextlib
import operator
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

USE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) first'
_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_CONTAINERS = {
    "pandas": "a pandas object: take its .to_numpy() first",
    "xarray": "an xarray object: take its .to_numpy() first",
    "polars": "a polars object: take its .to_numpy() first",
    "numpy.ma": "a masked array: use its .compressed(), or give it to jaxmp.InverseProblem",
}


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_in_trace(*arguments: PyTree) -> bool:
    """Whether this is under `jit` or `vmap`. A closure may hold traced values too."""
    with jax.core.eval_context():
        top = get_opaque_trace_state()
    return is_traced(arguments) or get_opaque_trace_state() != top


def outside_traces(name: str, *arguments: PyTree) -> None:
    """For a function that works on the host."""
    if is_in_trace(*arguments):
        raise TypeError(
            f"{name} decides its work as it goes: call it outside jax.jit and jax.vmap. Inside "
            "them, use jaxmp.warmup, and a sampler's init and step under lax.scan."
        )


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
            raise TypeError(f"{name} must be real numbers, {not_numbers(leaf)}")
        bad = values[~np.asarray(holds(values))]
        if bad.size:
            raise ValueError(f"{name} must be {wanted}, got {bad.flat[0]:g}.")


def not_numbers(leaf: Any) -> str:
    if callable(leaf):
        return (
            "but it holds a function. For a network, give the arrays from "
            "eqx.partition(model, eqx.is_inexact_array), and eqx.combine them in the likelihood."
        )
    return f"got {type(leaf).__name__}."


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
    except (TypeError, ValueError) as error:
        if (container := _container_in(error)) is not None:
            raise TypeError(f"{name} computes with {container}.") from error
        if isinstance(error, _NOT_TRACEABLE):
            raise TypeError(
                f"{name} is not JAX code: use jax.numpy, and jnp.where for if; or wrap it in "
                "jaxmp.black_box."
            ) from error
        raise


def _container_in(error: Exception) -> str | None:
    """The kind of data, if any, that JAX choked on."""
    if re.search(r">[fi][248]", str(error)):
        return "big-endian data: convert them with .astype(float) first"
    frames = traceback.walk_tb(error.__traceback__) if isinstance(error, _NOT_TRACEABLE) else ()
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    modules += re.findall(r"<class '([\w.]+)'>", str(error))
    found = (x for name, x in _CONTAINERS.items() for m in modules if m.startswith(name + "."))
    return next(found, None)


def key(value: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and dtype == np.uint32 and value.ndim == 1:
        value = jax.random.wrap_key_data(value)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or value.shape != ():
        raise TypeError("key must be one JAX random key, such as jax.random.key(0).")
    return value
