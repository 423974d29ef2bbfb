"""Data as they come: masked, with gaps, and with pandas' or xarray's labels."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmp.models.complex_numbers import as_real, from_real
from jaxmp.support import checks, trees
from jaxmp.support.labels import Label, aligned, label


class Labels:
    """A label for each leaf. All compare equal, so that new labels compile nothing again."""

    _originals: Any = None

    def __init__(self, each: list[Label], originals: list[Any] | None = None) -> None:
        self.each, self._originals = each, originals

    def dressed(self, arrays: list[np.ndarray]) -> list[Any]:
        """Arrays shaped like the leaves, as pandas or xarray objects where the leaves were."""

        def one(x: np.ndarray, like: Any) -> Any:
            if like is None:
                return x
            if hasattr(like, "dims"):
                return like.copy(data=x)
            return type(like)(x, *like.axes, **({"name": like.name} if x.ndim == 1 else {}))

        return list(map(one, arrays, self._originals or [None] * len(arrays)))

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels)


def read(data: PyTree, missing: str) -> tuple[PyTree, PyTree, Labels]:
    """The data with NaN in their gaps, which of them count (None for all), and their labels."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", got {missing!r}.')
    data = as_tree(data)
    leaves, values = jax.tree.leaves(data), jax.tree.map(lambda x: filled("data", x), data)
    for leaf, x in zip(leaves, jax.tree.leaves(values), strict=True):
        if checks.is_traced(x):
            continue
        if missing == "raise" and np.any(np.isnan(x) & ~np.ma.getmask(leaf)):
            raise ValueError('data must be finite, got nan: to leave out NaN, give missing="drop".')
        checks.finite("data", as_real(np.where(np.isnan(x), 0, x)))
    arrays = from_real(trees.as_arrays("data", as_real(values)), values)
    is_observed = None
    if missing == "drop" or any(np.any(np.ma.getmask(leaf)) for leaf in leaves):
        is_observed = jax.tree.map(lambda x: ~(jnp if checks.is_traced(x) else np).isnan(x), values)
    originals = [x.copy() if hasattr(x, "isnull") and hasattr(x, "where") else None for x in leaves]
    return arrays, is_observed, Labels([label(leaf) for leaf in leaves], originals)


def has_float64(data: PyTree) -> bool:
    """Whether the data came with more digits than float32 holds."""
    leaves = (filled("data", x) for x in jax.tree.leaves(as_tree(data)))
    return any(x.real.dtype.itemsize == 8 for x in leaves if not isinstance(x, jax.Array))


def one_array(data: Any) -> Any:
    """Rows as one array of JAX's default precision, with their masks. Labelled data stay so."""
    if hasattr(data, "isnull") or checks.is_traced(data):
        return data
    try:
        return np.ma.asarray(data, float)
    except (TypeError, ValueError):
        raise ValueError("data must be one array of real numbers.") from None


def as_tree(tree: PyTree) -> PyTree:
    """`tree` with an array for each list of numbers, and a dict for each xarray Dataset."""

    def convert(node: Any) -> Any:
        if trees.is_numbers(node):
            return np.asarray(node)
        return dict(node) if isinstance(node, Mapping) and hasattr(node, "data_vars") else node

    return jax.tree.map(convert, tree, is_leaf=trees.is_numbers)


def filled(name: str, leaf: Any) -> Any:
    """A plain array in its own precision, with NaN for whatever is masked or not available."""
    if isinstance(leaf, jax.Array):
        return leaf
    values = np.asarray(leaf)
    if values.dtype == object and hasattr(leaf, "isna"):
        try:
            values = leaf.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be real numbers: select its numeric columns.") from None
    if values.dtype.kind not in "fiubc":
        raise TypeError(f"{name} must be real numbers, got {type(leaf).__name__}.")
    values = values.astype(values.dtype.newbyteorder("=") if values.dtype.kind in "fc" else float)
    return np.where(np.ma.getmask(leaf), np.nan, values)


def read_std(std: PyTree, data: PyTree, is_observed: PyTree, labels: Labels) -> PyTree:
    """`std`, a prefix of the tree `data`, as arrays and functions. A gap needs no deviation."""
    values, structure = jax.tree.flatten(as_tree(std), is_leaf=callable)
    leaves = jax.tree.leaves(data)
    masks = [True] * len(leaves) if is_observed is None else jax.tree.leaves(is_observed)
    indices = under(
        "noise_std", structure, jax.tree.unflatten(jax.tree.structure(data), range(len(leaves)))
    )

    def checked(value: Any, indices: PyTree) -> Any:
        if callable(value):
            return trees.as_function("noise_std", value)
        if isinstance(value, str) or hasattr(value, "rvs"):
            raise TypeError(
                "noise_std must be numbers or a function. For an unknown level, put it in the "
                'prior and pass noise_std=lambda q: q["noise"].'
            )
        part = jax.tree.leaves(indices)
        if len({label(aligned("noise_std", value, labels.each[i])).dims for i in part}) > 1:
            return jax.tree.map(lambda i: checked(value, i), indices)
        value = filled("noise_std", aligned("noise_std", value, labels.each[part[0]]))
        for i in part:
            if np.ndim(value) and np.shape(value) != leaves[i].shape:
                trees.broadcast("noise_std", value, leaves[i])
            if not checks.is_traced((value, masks[i])):
                checks.positive("noise_std", np.where(masks[i], value, 1))
        return trees.as_arrays("noise_std", value)

    return jax.tree.unflatten(structure, map(checked, values, indices))


def under(name: str, structure: Any, data: PyTree) -> list[PyTree]:
    """The part of `data` under each leaf of the argument `name`, which has this structure."""
    try:
        return structure.flatten_up_to(data)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be one value for all the data, or have one for each data set in "
            f"{jax.tree.structure(data)}."
        ) from None
