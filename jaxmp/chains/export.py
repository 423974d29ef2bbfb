"""Draws under readable names, and in the containers of ArviZ 0.23 and 1."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def arviz() -> Any:
    """The ArviZ module, which is slow to import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def named(draws: PyTree) -> dict[str, np.ndarray]:
    """Each leaf under its path, made distinct and fit for netCDF."""
    arrays: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
        name = f"position.{name}" if name[:1].isdigit() else name or "position"
        while name in arrays or name in ("chain", "draw"):
            name += "_"
        arrays[name] = np.asarray(leaf)
    return arrays


def columns(draws: PyTree, limit: int) -> dict[str, np.ndarray]:
    """The first `limit` coordinates, each shaped (chain, draw), taken evenly from the leaves."""
    arrays = named(draws)
    each = [
        zip(itertools.repeat(i), np.ndindex(x.shape[2:])) for i, x in enumerate(arrays.values())
    ]
    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*each)))
    items = list(arrays.items())
    return {
        items[i][0] + (str(list(index)) if index else ""): items[i][1][:, :, *index]
        for i, index in sorted(itertools.islice(in_turn, limit))
    }


def to_arviz(posterior: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> Any:
    import xarray  # built by hand, since `from_dict` differs between ArviZ's two lines

    def dataset(arrays: dict[str, np.ndarray]) -> xarray.Dataset:
        variables = {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
            for name, x in arrays.items()
        }
        data = xarray.Dataset(variables, attrs={"inference_library": "jaxmp"})
        return data.assign_coords({name: np.arange(size) for name, size in data.sizes.items()})

    groups = {"posterior": dataset(posterior), "sample_stats": dataset(stats)}
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
