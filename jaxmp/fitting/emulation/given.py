"""Runs that were made elsewhere, perhaps for other data or another prior."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxmp.fitting import repeats
from jaxmp.fitting.emulation.archive import BATCH, Archive, Rows
from jaxmp.fitting.emulation.space import Space, flatten
from jaxmp.models import data as reading
from jaxmp.support import compiled, trees
from jaxmp.support.compiled import in_batches
from jaxmp.support.trees import Position

_CHECKED = np.array([0, 0.1, 0.4, 0.8])  # the runs that are made again, by rank of likelihood


def take_in(archive: Archive, runs: Any, left: float) -> None:
    """Add those that the archive lacks, and check a few if it may make `left` more runs."""
    runs, space, first = getattr(runs, "runs", runs), archive.space, len(archive)
    if not isinstance(runs, tuple | list) or len(runs) != 2:
        raise TypeError(
            "runs must be an emulator's runs or a pair (parameters, outputs), got "
            f"{type(runs).__name__}."
        )
    outputs, unwanted = runs[1], space.problem.value.forecasts
    if isinstance(outputs, dict):
        outputs = {name: x for name, x in outputs.items() if name not in unwanted}
    outputs = _stacked("outputs", outputs, space.outputs.value)
    parameters = _stacked("parameters", _with_noise(archive, runs[0], outputs), space.prior.shapes)
    counts = sorted({len(x) for x in jax.tree.leaves((parameters, outputs))})
    if len(counts) > 1:
        raise ValueError(
            f"runs must have outputs for each row of parameters, got lengths {counts}: "
            "give NaN for a run that failed."
        )
    known, names = set(_names(archive.rows.parameters)), _names(parameters)
    new = [i for name, i in {name: i for i, name in enumerate(names)}.items() if name not in known]
    for start in range(0, len(new), BATCH):
        q, y = trees.take((parameters, outputs), np.array(new[start : start + BATCH]))
        y, inputs = in_batches(functools.partial(_read, space), BATCH, q, y)
        archive.add(Rows(q, y, inputs, archive.loglikelihoods(q, y)))
    archive.num_given += len(new)
    if left >= 2 * len(_CHECKED):
        _check(archive, first)


def _check(archive: Archive, first: int) -> None:
    """Two models often agree where they fit the data, so worse runs are made again too."""
    rows = trees.take(archive.rows, np.s_[first:])
    ranked = np.argsort(-rows.loglikelihoods)
    ranked = ranked[(np.isfinite(rows.loglikelihoods) & np.isfinite(rows.inputs).all(1))[ranked]]
    if not ranked.size:
        return
    q, _, _, values = trees.take(rows, np.unique(ranked[(_CHECKED * len(ranked)).astype(int)]))
    again = archive.loglikelihoods(q, archive.simulate(q))
    archive.count(len(values), 1)
    if (wrong := np.flatnonzero(np.abs(again - values) > repeats.tolerance(values))).size:
        with np.printoptions(threshold=12):
            raise ValueError(
                f"runs are not of this forward map: at {trees.take(q, wrong[0])!r} their outputs "
                f"have the log likelihood {values[wrong[0]]:.7g}, and the simulator's have "
                f"{again[wrong[0]]:.7g}. Give runs of this model, with its seed fixed, or none."
            )


def _with_noise(archive: Archive, given: Any, outputs: PyTree) -> Any:
    """With draws of the prior for any noise parameters that have joined it since."""
    prior, count = archive.space.prior, len(jax.tree.leaves(outputs)[0])
    if not isinstance(prior.shapes, dict) or not count:
        return given
    if hasattr(given, "columns"):
        given = {column: given[column] for column in given.columns}
    if isinstance(given, dict) and given.keys() >= prior.shapes.keys():
        return given
    draws = jax.device_get(prior.sample(jax.random.key(0), max(count, BATCH)))
    q, y = trees.take(draws, np.s_[:BATCH]), np.ones((BATCH, archive.rows.outputs.shape[1]))
    values = functools.partial(archive.loglikelihoods, outputs=y.astype(prior.dtype))
    noise = {
        name: trees.take(draws[name], np.s_[:count])
        for name in draws
        if not np.array_equal(
            values(q), values(q | {name: trees.take(q[name], np.s_[::-1])}), equal_nan=True
        )
    }
    if not isinstance(given, dict) and len(others := draws.keys() - noise.keys()) == 1:
        given = {others.pop(): given}
    return noise | given if isinstance(given, dict) else given


def _names(parameters: Position) -> list[bytes]:
    rows = zip(*jax.tree.leaves(parameters), strict=True)
    return [hashlib.sha1(b"".join(x.tobytes() for x in row)).digest() for row in rows]


def _stacked(name: str, given: PyTree, shapes: PyTree) -> PyTree:
    """Arrays with a leading axis on these shapes. A table's columns may name the leaves."""
    if isinstance(shapes, dict) and hasattr(given, "columns"):
        given = {column: given[column] for column in given.columns}
    try:
        structure: Any = jax.tree.structure(shapes)
        leaves = [np.ma.asanyarray(x) for x in structure.flatten_up_to(reading.as_tree(given))]
        if all(
            x.ndim and x.shape[1:] == like.shape and x.dtype.kind in "biufc"
            for x, like in zip(leaves, jax.tree.leaves(shapes), strict=True)
        ):
            filled = [np.where(x.mask, np.nan, x) if x.mask.any() else x.data for x in leaves]
            cast = lambda x, like: np.asarray(x, like.dtype)  # noqa: E731
            return jax.tree.map(cast, structure.unflatten(filled), shapes)
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f"The {name} of runs must be numbers of shape {trees.describe(shapes)}, stacked on a "
        "first axis with a row for each run."
    )


@compiled.brief
def _read(space: Space, parameters: Position, outputs: PyTree) -> tuple[Array, Array]:
    return jax.vmap(flatten)(outputs), jax.vmap(space.inputs_of)(parameters)
