"""What a model makes of draws: the groups that ArviZ checks and compares models by."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.results import export
from jaxmp.support import checks, conversion, host, precision, storage, trees

_BATCH = 64  # draws that go through the model at once


class DataSet(NamedTuple):
    """One array of a problem's data, with NaN in its gaps."""

    values: np.ndarray
    dims: list[str]
    coords: dict[str, np.ndarray]


def data_sets(problem: Any) -> dict[str, DataSet]:
    """Complex data gain a last axis for their two parts, as do the values of `evaluate`."""
    if not hasattr(problem, "pointwise_loglikelihood"):
        raise TypeError(
            "problem must be a jaxmp.InverseProblem, or come from from_numpyro or from_pymc; got "
            f"{type(problem).__name__}."
        )
    labels, sets = problem.labels.each, {}
    if not labels:
        raise ValueError("The model has no data: give a site its obs, in place of a factor.")
    seen: dict[str, np.ndarray] = {}
    arrays = export.named(
        problem.data, labels[0].name if len(labels) == 1 and labels[0].name else "y"
    )
    for (name, values), label in zip(arrays.items(), labels, strict=True):
        dims: list[str] = []
        coords = {}
        for i, (dim, along) in enumerate(zip(label.dims, label.coords, strict=True)):
            along = np.arange(values.shape[i]) if along is None else along
            if dim is None or dim in (*arrays, *dims, "chain", "draw"):
                dim = f"{name}_dim_{i}"
            elif not np.array_equal(seen.setdefault(dim, along), along):
                dim = f"{name}_{dim}"
            dims.append(dim)
            coords[dim] = along
        if np.iscomplexobj(values):
            dims, coords = [*dims, "part"], coords | {"part": np.array(["real", "imag"])}
            values = parts(np.where(np.isnan(values), complex(np.nan, np.nan), values))
        sets[name] = DataSet(values, dims, coords)
    return sets


def datum_names(problem: Any) -> list[str]:
    """Such as "heads[well 3]", in the order of the flattened data."""
    names = []
    for (name, data), y in zip(
        data_sets(problem).items(), jax.tree.leaves(problem.data), strict=True
    ):
        places = itertools.product(*(export.texts(data.coords[dim]) for dim in data.dims[: y.ndim]))
        names += [export.coordinate(name, place) for place in places]
    return names


def positions(result: Any) -> PyTree:
    if not result.has_positions or not all(x.size for x in jax.tree.leaves(result.draws)):
        raise ValueError("The model needs draws of the whole position: sample without keep.")
    return result.positions


def as_precise(problem: Any, draws: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The problem in the precision of the draws, which `infer` makes in float64."""

    def use(problem: Any) -> Any:
        return getattr(problem, "flaw", None) or problem.loglikelihood(
            trees.zeros(problem.prior.shapes)
        )

    return conversion.following(draws if hasattr(problem, "prior") else None, problem, use)


def pooled(draws: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.reshape(x, (math.prod(x.shape[:2]), *x.shape[2:])), draws)


def as_rows(tree: PyTree) -> np.ndarray:
    """Arrays with a leading axis, side by side as a matrix of real numbers."""
    return np.hstack([np.real(x).reshape(len(x), -1) for x in jax.tree.leaves(tree)], dtype=float)


def spaced(draws: PyTree, most: int) -> Any:
    """An index of about so many draws at most, evenly spaced in each chain."""
    return np.s_[:, :: -(-math.prod(jax.tree.leaves(draws)[0].shape[:2]) // most)]


def distinct(draws: PyTree) -> tuple[PyTree, np.ndarray]:
    """The draws that differ from the one before, in rows, and the row of every draw."""
    flat = pooled(draws)
    changes = [(x[1:] != x[:-1]).any(axis=tuple(range(1, x.ndim))) for x in jax.tree.leaves(flat)]
    is_new = np.concatenate([[True], np.any(changes, axis=0)])
    places = np.cumsum(is_new).reshape(jax.tree.leaves(draws)[0].shape[:2]) - 1
    return trees.take(flat, is_new), places


def parameters(problem: Any, draws: PyTree, like: PyTree = None) -> PyTree:
    """The draws less any derived quantities, if they are of this problem."""
    discrete = getattr(problem, "discrete", ()) if like is None else ()
    like = problem.prior.shapes
    if isinstance(like, dict) and isinstance(draws, dict) and like.keys() <= draws.keys():
        like = like | {k: draws[k][0, 0] for k in discrete if k in draws}
        draws = {name: draws[name] for name in like}
    if not trees.same_shapes(first := trees.take(draws, (0, 0)), like):
        raise ValueError(
            f"The draws have shape {trees.describe(first)} but the problem's prior "
            f"has shape {trees.describe(like)}: sample this problem, without keep."
        )
    return draws


def checksum(result: Any, problem: Any) -> int:
    """Of the draws, the data and any black box. The data count in float32, which every form has."""
    with np.errstate(over="ignore"):
        data = [
            np.real(y).astype(np.float32) for y in jax.tree.leaves(jax.device_get(problem.data))
        ]
    simulator = getattr(problem.forward, "simulator", None)
    return storage.checksum(
        [result.positions, data, np.int64(simulator.identity if simulator else 0)]
    )


def stored(result: Any, problem: Any) -> PyTree:
    """The outputs that have data, if `infer` kept them for these very draws and data. Else None.

    A JAX forward map is cheap to evaluate once, to see that it is the same too.
    """
    if result.checksum is None or result.outputs is None or not hasattr(problem, "forecasts"):
        return None
    outputs, like = (
        result.outputs,
        jax.eval_shape(lambda q: problem.forward(q), problem.prior.shapes),
    )
    if isinstance(like, dict) and isinstance(outputs, dict):
        outputs = {name: outputs[name] for name in like if name in outputs}
    leaves, (shapes, structure) = jax.tree.leaves(outputs), jax.tree.flatten(like)
    if result.checksum != checksum(result, problem) or [x.shape[2:] for x in leaves] != [
        x.shape for x in shapes
    ]:
        return None
    if not host.calls_host(problem.forward, problem.prior.shapes):
        first = trees.take(parameters(problem, result.positions), np.s_[0, :1])
        for x, y in zip(jax.tree.leaves(_batched(problem.forward, first)), leaves, strict=True):
            if not np.allclose(
                x[0], y[0, 0], 1e3 * np.finfo(np.result_type(x, 0.0)).eps, 1e-3 * y.std(axis=(0, 1))
            ):
                return None
    return jax.tree.unflatten(structure, leaves)


def forward(problem: Any, draws: PyTree, known: PyTree = None) -> tuple[PyTree, PyTree]:
    """A row for each draw, and the outputs there: the `known` ones, or else new ones."""
    draws = parameters(problem, draws)
    if known is None:
        firsts, places = distinct(draws)
        known = trees.take(_batched(problem.forward, firsts), places)
    return pooled(draws), pooled(known)


def evaluate(
    problem: Any, draws: PyTree, key: Any, known: PyTree = None
) -> tuple[PyTree, PyTree, PyTree]:
    """The data's means, their pointwise log likelihoods and, given a key, simulated data."""
    leading = jax.tree.leaves(draws)[0].shape[:2]
    keys = None if key is None else jax.random.split(checks.key(key), math.prod(leading))

    def assess(q: PyTree, predicted: PyTree, key: Any) -> tuple[PyTree, ...]:
        simulate = getattr(problem, "replicate", problem.simulate)
        simulated = None if key is None else simulate(key, q, predicted)
        pointwise = problem.pointwise_loglikelihood(q, predicted)
        return problem.mean_data(q, predicted), pointwise, simulated

    values = _batched(assess, *forward(problem, draws, known), keys)
    return jax.tree.map(lambda x: parts(x.reshape(leading + x.shape[1:])), values)


def parts(x: np.ndarray) -> np.ndarray:
    return np.stack([x.real, x.imag], -1) if np.iscomplexobj(x) else x


def _batched(fn: Any, *arguments: PyTree) -> PyTree:
    """`fn` of each row, in equal batches where that can be, which are compiled only once."""
    count = len(jax.tree.leaves(arguments)[0])
    size = min(_BATCH, count)
    size = next((n for n in range(size, size // 4, -1) if count % n == 0), size)
    run = jax.jit(lambda rows: jax.lax.map(lambda row: fn(*row), rows, batch_size=size))
    with host.original_errors(), precision.full():
        return jax.tree.map(np.asarray, run(arguments))


def groups(
    problem: Any, result: Any, key: Any, dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> dict[str, Any]:
    """Predictions of dropped data have a group of their own, since ArviZ cannot skip a datum."""
    draws = result.positions
    if key is not None and hasattr(problem, "fits") and not problem.fits(draws):  # new inputs
        new = problem.predict(key, draws)
        own = problem.dims_of(new) | dict(dims)
        return {"posterior_predictive": export.dataset(export.named(new), own, coords)}
    has_data = bool(jax.tree.leaves(getattr(problem, "data", None)))
    if key is None and hasattr(problem, "loglikelihood") and not has_data:
        return {}
    sets = data_sets(problem)
    dims = {name: each.dims for name, each in sets.items()} | dict(dims)
    renamed: dict[Any, Any] = {}  # an axis that the caller renames keeps its values
    for name, each in sets.items():
        new = [dims[name]] if isinstance(dims[name], str) else dims[name]
        renamed |= {dim: each.coords[old] for dim, old in zip(new, each.dims, strict=False)}
    coords = renamed | dict(coords)
    observed = export.dataset({k: x.values for k, x in sets.items()}, dims, coords, leading=())
    known = stored(result, problem)
    _, pointwise, simulated = evaluate(problem, draws, key, known)
    found, present = {"observed_data": observed}, {}
    for group, values in (("log_likelihood", pointwise), ("posterior_predictive", simulated)):
        if values is not None:
            arrays = dict(zip(sets, jax.tree.leaves(values), strict=True))
            own = {name: observed[name].dims[: x.ndim - 2] for name, x in arrays.items()}
            found[group] = export.dataset(arrays, own, coords)
    for name, y in observed.items():  # a multivariate law has one log likelihood for each event
        present[name] = y.notnull().any(y.dims[found["log_likelihood"][name].ndim - 2 :])
    kept = {group: _without_gaps(data, present) for group, data in found.items()}
    if simulated is not None and not all(x.all() for x in present.values()):
        dropped = {name: ~x for name, x in present.items()}
        kept["predictions"] = _without_gaps(found["posterior_predictive"], dropped)
    if known is not None:
        arrays = export.named(result.outputs, next(iter(sets)))
        ranks = {k: x.ndim - 2 for k, x in arrays.items() if k in sets}
        own = {
            k: observed[k].dims[:n]
            for k, n in ranks.items()
            if observed[k].shape[:n] == arrays[k].shape[2:]
        }
        kept["outputs"] = export.dataset(
            arrays, {k: x for k, x in dims.items() if k not in sets} | own, coords
        )
    return kept


def _without_gaps(data: Any, present: dict[str, Any]) -> Any:
    """ArviZ cannot skip a datum, so an array with gaps becomes a list of the observed ones."""
    import xarray

    arrays = {}
    for name, y in present.items():
        arrays[name] = data[name]
        if y.all():
            continue
        if y.ndim == 0 or not y.any():
            del arrays[name]
        elif y.ndim == 1 and sum(y.dims[0] in other.dims for other in present.values()) == 1:
            arrays[name] = data[name].isel({y.dims[0]: y.values})
        else:
            point, indices = f"{name}_point", np.nonzero(y.values)
            where = {
                d: xarray.DataArray(i, dims=point) for d, i in zip(y.dims, indices, strict=True)
            }
            own = {dim: f"{name}_{dim}" for dim in y.dims if len(present) > 1}
            points = data[name].isel(where).rename(own)
            arrays[name] = points.assign_coords({point: np.arange(len(indices[0]))})
    return xarray.Dataset(arrays, attrs=data.attrs)
