"""The data against what the posterior predicts of them."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxmp.assessment import misfit
from jaxmp.plots import ticks
from jaxmp.plots.posterior import BAND
from jaxmp.results import derived, export, predictions
from jaxmp.results.result import Result
from jaxmp.support import checks, trees

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS, _MOST_PANELS = 12, 48
_NAMED = 3


class _Series(NamedTuple):
    """Values along an axis, which is the last."""

    x: np.ndarray
    y: np.ndarray

    def at(self, rows: Any) -> "_Series":
        """Some of them, in order."""
        x, y = self.x[rows], self.y[..., rows]
        if x.dtype.kind not in "fiuM":
            return _Series(x.astype(str), y)
        return _Series(np.sort(x), y[..., np.argsort(x, kind="stable")])


class _Panel(NamedTuple):
    xlabel: str
    ylabel: str
    data: _Series
    model: _Series
    new: _Series


def predictive(
    result: Result,
    problem: Any,
    *,
    key: Any = None,
    x: Any = None,
    by: Any = None,
    grid: Any = None,
    curve: Callable[[Any], Any] | None = None,
    max_draws: int = 1000,
) -> "Figure":
    """The data against 90% bands: of the model's values, and of new data with their noise.

    Each data set has a panel along its first axis, or one for each of up to 12 columns.

    Args:
        problem: the `InverseProblem` or NumPyro model that was sampled.
        key: a random key for the noise; by default a fixed one.
        x: the values along the first axis. By default they are the data's own labels.
        by: the subject of each datum along that axis, for a panel each; or, for a table, the
            name or number of the axis that has a subject in each place.
        grid: finer values of `x`, on which to draw the model's band.
        curve: `curve(q)` gives the model on the `grid`: shaped (grid,), (grid, column) or
            (subject, grid), with subjects in sorted order.
        max_draws: about how many evenly spaced draws the bands are made of. The model is run at
            them, unless `result.outputs` has its values.

    `x`, `by`, `grid` and the value of `curve` may each be a dict, by data set.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must come from infer or sample, got {type(result).__name__}.")
    if (grid is None) != (curve is None):
        raise ValueError("Give both grid and curve, the function that is the model on that grid.")
    draws = predictions.positions(result)
    index = predictions.spaced(draws, checks.count("max_draws", max_draws))
    draws = trees.take(draws, index)
    with predictions.as_precise(problem, draws) as problem:
        sets, key = predictions.data_sets(problem), jax.random.key(0) if key is None else key
        known = trees.take(predictions.stored(result, problem), index)
        model, _, new = predictions.evaluate(problem, draws, key, known)
    fine = None if curve is None else derived.at_each(curve, draws)
    panels: list[_Panel] = []
    for (name, data), *pair in zip(sets.items(), *map(jax.tree.leaves, (model, new)), strict=True):
        own: Any = [
            each.get(name) if isinstance(each, dict) else each for each in (x, by, grid, fine)
        ]
        found = list(_panels(name, data, pair, *own[:2]))
        panels += found if own[2] is None or own[3] is None else _refined(found, *own[1:])
    figure = _figure(panels, by)
    for ax, panel in zip(figure.axes, panels, strict=True):
        _band(ax, panel.new, alpha=0.25, label="new data, 90%")
        _band(ax, panel.model, alpha=0.6, label="model, 90%")
        ax.plot(*panel.data, "k.", markersize=6 if len(panel.data.x) < 100 else 3, label="data")
        ticks.along(ax, panel.data.x)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def residuals(result: Result, problem: Any, *, x: Any = None, by: Any = None) -> "Figure":
    """Each datum's mean misfit in noise deviations, against the band that holds 95% of noise.

    The panels, `x` and `by` are as in `predictive`. The worst data beyond ±3 are named.
    """
    found = jax.tree.leaves(misfit.residuals(result, problem))
    panels: list[_Panel] = []
    for (name, data), scores in zip(predictions.data_sets(problem).items(), found, strict=True):
        scores = predictions.parts(np.asarray(scores))
        own = (each.get(name) if isinstance(each, dict) else each for each in (x, by))
        panels += _panels(name, data._replace(values=scores), [scores, scores], *own)
    figure = _figure(panels, by)
    for ax, (along, scores) in zip(figure.axes, (x.data for x in panels), strict=True):
        ax.axhspan(-1.96, 1.96, color="0.92", linewidth=0)
        ax.axhline(0, color="0.5", linewidth=0.8)
        size = 6 if len(along) < 100 else 3
        ax.plot(along, scores, "k.", markersize=size)
        for i in np.argsort(-np.abs(scores))[:_NAMED]:
            if abs(scores[i]) > 3:
                ax.plot(along[i], scores[i], "C3.", markersize=size + 3)
                label = export.texts(along[[i]])[0]
                label = f"{label:g}" if isinstance(label, float) else str(label)
                side = -1 if 2 * i > len(along) else 1
                place: dict[str, Any] = {
                    "ha": "left" if side > 0 else "right",
                    "va": "center",
                    "textcoords": "offset points",
                }
                ax.annotate(label, (along[i], scores[i]), (5 * side, 0), color="C3", **place)
        limit = 1.15 * np.nanmax(np.abs(scores), initial=3)
        ax.set_ylim(-limit, limit)
        ticks.along(ax, along)
    figure.suptitle("(datum − model) / noise sd", fontsize="medium")
    return figure


def _figure(panels: list[_Panel], by: Any) -> "Figure":
    from matplotlib import pyplot

    if len(panels) > _MOST_PANELS and by is not None:
        raise ValueError(f"by gives {len(panels)} panels: group them into {_MOST_PANELS} or fewer.")
    columns = 1 if len(panels) < 4 else 2 if len(panels) < 9 else 4
    rows = -(-len(panels) // columns)
    size = (min(3 + 4 * columns, 14), 1 + 2.4 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for i, panel in enumerate(panels):
        figure.add_subplot(rows, columns, i + 1, xlabel=panel.xlabel, ylabel=panel.ylabel)
    return figure


def _band(ax: Any, series: _Series, **style: Any) -> None:
    low, high = np.quantile(series.y, BAND, axis=0)
    if series.x.dtype.kind == "U" or len(np.unique(series.x)) < 3:
        width = np.clip(300 / len(series.x), 1, 10)
        ax.vlines(series.x, low, high, linewidth=width, color="C0", **style)
    else:
        step = "mid" if series.x.dtype.kind in "iu" else None  # numbered data may be unrelated
        ax.fill_between(series.x, low, high, step=step, linewidth=0, color="C0", **style)


def _panels(
    name: str, data: predictions.DataSet, pair: list[np.ndarray], x: Any, by: Any
) -> Iterator[_Panel]:
    y, dims = np.atleast_1d(data.values), list(data.dims)
    values = [export.precise(each).reshape(-1, *y.shape) for each in (y, *pair)]
    if isinstance(by, str | int):
        if y.ndim != 2 or by not in (*dims, 0, 1):
            raise ValueError(f"by must be an axis of a table, or an array. {name} has axes {dims}.")
        if by in (dims[0], 0):
            dims, values = dims[::-1], [each.swapaxes(1, 2) for each in values]
    elif y[0].size > _MOST_COLUMNS:
        dims, values = [], [each.reshape(len(each), -1) for each in values]
    length, *shape = values[0].shape[1:]
    xlabel, along = (dims[0], data.coords[dims[0]]) if dims else ("datum", np.arange(length))
    groups: dict[str, Any] = {"": np.s_[:]}
    for argument, given in (("x", x), ("by", None if isinstance(by, str | int) else by)):
        if given is not None and np.shape(given) != (length,):
            raise ValueError(
                f"{argument} must have shape {(length,)} for {name}, got {np.shape(given)}."
            )
    xlabel = "datum" if xlabel.startswith(f"{name}_dim_") else xlabel.removeprefix(f"{name}_")
    if x is not None:
        xlabel, along = getattr(x, "name", None) or "x", np.asarray(x)
    if np.ndim(by):
        groups = {str(subject): np.asarray(by) == subject for subject in np.unique(by)}
    for subject, rows in groups.items():
        for index in np.ndindex(*shape):
            labels = [str(data.coords[dim][i]) for dim, i in zip(dims[1:], index, strict=True)]
            label = ", ".join(filter(None, [subject, *labels]))
            parts: dict[str, Any] = {"": np.asarray}
            if np.iscomplexobj(y):
                parts = {"Re ": np.real, "Im ": np.imag}
            for prefix, part in parts.items():
                seen, model, new = (_Series(along, part(v[..., *index])).at(rows) for v in values)
                title = prefix + (f"{name}[{label}]" if label else name)
                yield _Panel(xlabel, title, seen._replace(y=seen.y[0]), model, new)


def _refined(panels: list[_Panel], by: Any, grid: Any, fine: np.ndarray) -> list[_Panel]:
    grid, shape, count = np.asarray(grid), fine.shape[2:], len(panels)
    fine = fine.reshape(-1, *shape)
    if shape == (count, len(grid)) and (by is not None or count != len(grid)):
        fine = fine.swapaxes(1, 2)
    if fine.shape[1:2] != grid.shape or fine[0].size != count * len(grid):
        raise ValueError(
            f"curve must give {len(grid)} values for each of {count} panels, got shape {shape}."
        )
    fine = fine.reshape(len(fine), len(grid), count)
    return [
        x._replace(model=_Series(grid, fine[..., i]).at(np.s_[:])) for i, x in enumerate(panels)
    ]
