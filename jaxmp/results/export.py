"""Draws under readable names, and in the containers of ArviZ 0.23 and 1."""

import contextlib
import itertools
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def arviz() -> Any:
    """The ArviZ module, which is slow to import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

        # ArviZ 1 leaves NumPyro half imported. A later `import numpyro.distributions` would then
        # load that module twice, and break `numpyro.factor`. Any attribute finishes the import.
        with contextlib.suppress(Exception):
            getattr(sys.modules.get("numpyro"), "__version__", None)
    return arviz


def named(draws: PyTree, root: str = "position") -> dict[str, np.ndarray]:
    """Each leaf under its path, made distinct and fit for netCDF."""
    arrays: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", ".")
        is_text = path and isinstance(getattr(path[0], "key", None), str)
        name = f"{root}.{name}" if name[:1].isdigit() and not is_text else name or root
        while name in arrays or name in ("chain", "draw", "sample"):
            name += "_"
        arrays[name] = np.asarray(leaf)
    return arrays


def periods(prior: Any) -> dict[str, tuple[Any, Any]] | None:
    """The ends of each angle's circle, by the name of its draws."""
    if prior is None or not prior.circles:
        return None
    like = jax.tree.map(lambda _: 0, prior.shapes)
    names = dict(
        zip((path for path, _ in jax.tree.leaves_with_path(like)), named(like), strict=True)
    )
    return {names[path]: jax.tree.map(np.asarray, ends) for path, ends in prior.circles.items()}


def around_mean(angles: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Draws of an angle, each moved by whole turns to within half a turn of the circular mean."""
    turn = np.asarray(high) - low
    phases = np.exp(2j * np.pi * (precise(angles) - low) / turn)
    mean = phases.mean(axis=(0, 1))
    return low + turn * (np.angle(mean) % (2 * np.pi) + np.angle(phases * mean.conj())) / (
        2 * np.pi
    )


def columns(arrays: dict[str, np.ndarray], limit: int) -> dict[str, np.ndarray]:
    """The first `limit` coordinates, each shaped (chain, draw), taken evenly from the arrays."""
    each = [
        zip(itertools.repeat(i), np.ndindex(x.shape[2:])) for i, x in enumerate(arrays.values())
    ]
    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*each)))
    items = list(arrays.items())
    return {
        coordinate(items[i][0], index): precise(items[i][1][:, :, *index])
        for i, index in sorted(itertools.islice(in_turn, limit))
    }


def coordinate(name: str, place: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, place))}]" if place else name


def texts(labels: np.ndarray) -> list[Any]:
    """Labels as Python's own values. Times become text, and numbers lose needless digits."""
    import pandas

    if labels.dtype.kind == "f":
        short = [float(f"{x:.6g}") for x in labels]
        return short if len(set(short)) == len(set(labels)) else labels.tolist()
    return (pandas.Index(labels).astype(str) if labels.dtype.kind in "mM" else labels).tolist()


def chosen(arrays: dict[str, np.ndarray], name: str, argument: str) -> np.ndarray:
    """A variable, or one of its coordinates, such as `theta[3]`."""
    if isinstance(name, str) and name in arrays:
        return arrays[name]
    if (parts := re.fullmatch(r"(.+)\[([-\d, ]+)\]", str(name))) and parts[1] in arrays:
        with contextlib.suppress(IndexError, ValueError):
            index: Any = np.s_[:, :] + tuple(map(int, parts[2].split(",")))
            return arrays[parts[1]][index]
    raise ValueError(f"{argument} has {name!r}: choose from {list(arrays)}, or their coordinates.")


def precise(x: Any) -> np.ndarray:
    """Floats as float64: NumPy's float32 sums over a long chain are off by many deviations."""
    x = np.asarray(x)
    return x.astype(float) if jax.dtypes.issubdtype(x.dtype, np.floating) else x


def dataset(
    arrays: dict[str, np.ndarray],
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    leading: tuple[str, ...] = ("chain", "draw"),
) -> Any:
    """An xarray Dataset. `dims` and `coords` may also hold entries for other arrays."""
    import xarray

    variables = {}
    sizes: dict[str, int] = {}
    for name, x in arrays.items():
        given, rank = (dims or {}).get(name), x.ndim - len(leading)
        own = [given] if isinstance(given, str) else given
        own = [f"{name}_dim_{i}" for i in range(rank)] if own is None else list(own)
        if len(own) != rank or len({*own, *leading} - set(arrays)) != x.ndim:
            raise ValueError(
                f"dims[{name!r}] must be {rank} distinct names that no variable has, got {own}."
            )
        variables[name] = ((*leading, *own), precise(x))
        for dim, size in zip(variables[name][0], x.shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise ValueError(
                    f"dims gives {dim!r} the lengths {sizes[dim]} and {size}: rename one."
                )
    values = {dim: storable((coords or {}).get(dim, range(size))) for dim, size in sizes.items()}
    for dim, size in sizes.items():
        if values[dim].shape != (size,):
            raise ValueError(f"coords[{dim!r}] must have {size} values, got {values[dim].shape}.")
    return xarray.Dataset(variables, values, attrs={"inference_library": "jaxmp"})


def storable(labels: Any) -> np.ndarray:
    """Labels that netCDF can hold: times in UTC, periods by their starts, the rest as text."""
    import pandas

    if (values := np.asarray(labels)).dtype != object or values.ndim != 1:
        return values
    index = pandas.Index(list(values), tupleize_cols=False)
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    plain = index.to_numpy()
    return plain if plain.dtype != object else np.array([str(x) for x in values])


def fit_names(data: Any) -> Any:
    """netCDF takes no slash in a name, and ArviZ keeps `sample` for chain and draw together."""
    names = {x: "sample_" if x == "sample" else str(x).replace("/", "_") for x in data.variables}
    return data.rename({old: new for old, new in names.items() if new != old})


def container(groups: dict[str, Any]) -> Any:
    """Datasets as ArviZ holds them. Its `from_dict` differs between its two lines."""
    import xarray

    groups = {name: fit_names(data) for name, data in groups.items()}
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def to_arviz(posterior: dict[str, np.ndarray], stats: dict[str, np.ndarray]) -> Any:
    return container({"posterior": dataset(posterior), "sample_stats": dataset(stats)})
