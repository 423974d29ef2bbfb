"""What the data have taught: of the unknowns, and of a forecast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmp.assessment import contraction, worth
from jaxmp.fitting.emulation.space import skewed
from jaxmp.plots import ticks
from jaxmp.plots.chains import columns_of
from jaxmp.plots.posterior import BAND
from jaxmp.results import derived, export, predictions
from jaxmp.results.result import Result
from jaxmp.support import checks, host

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRIOR_DRAWS, _PRIOR_RUNS = 2048, 512
_COLOURS = {"prior": "0.65", "posterior": "C0"}


def _prior(result: Result, problem: Any, count: int) -> Any:
    """Draws of the prior, as one chain."""
    if not isinstance(result, Result) or not hasattr(problem, "prior"):
        raise TypeError("Give the result of infer or sample, and then its model.")
    with predictions.as_precise(problem, result.draws) as problem:
        batches = contraction.prior_draws(problem.prior, count)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[None], *batches)


def _compare(ax: Any, samples: dict[str, np.ndarray]) -> None:
    """Histograms of one height. Positive and skewed values get a log scale."""
    samples = {name: x[np.isfinite(x)] for name, x in samples.items() if np.isfinite(x).any()}
    widest = max(samples.values(), key=np.ptp, default=np.zeros(1))
    is_log = skewed(widest[:, None])[0] and all(x.min() > 0 for x in samples.values())
    for name, x in samples.items():
        x = np.log(x) if is_log else x
        low, high = np.quantile(x, [0.002, 0.998])
        span = (
            (low, high)
            if high - low > 1e-12 * abs(high)
            else (low - 0.01 * (abs(low) or 1), high + 0.01 * (abs(low) or 1))
        )
        counts, edges = np.histogram(x, int(np.clip(np.sqrt(len(x)), 8, 30)), span)
        edges = np.exp(edges) if is_log else edges
        style = {
            "facecolor": _COLOURS[name],
            "edgecolor": _COLOURS[name],
            "alpha": 0.8,
            "linewidth": 1,
        }
        ax.stairs(counts / counts.max(), edges, fill=True, label=name, **style)
    ax.set(xscale="log" if is_log else "linear", yticks=[], ylim=(0, 1.05))
    (ticks.in_decades if is_log else ticks.in_full)(ax.xaxis, ax.get_xlim())
    ax.spines[["left", "top", "right"]].set_visible(False)


def prior_posterior(
    result: Result,
    problem: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    max_coordinates: int = 12,
) -> "Figure":
    """Each unknown's posterior over its prior, as histograms of one height.

    Args:
        problem: the `InverseProblem`, or any other model with a `prior`.
        var_names: the variables to show, or single coordinates such as `theta[3]`.
    """
    from matplotlib import pyplot

    prior, limit = (
        _prior(result, problem, _PRIOR_DRAWS),
        checks.count("max_coordinates", max_coordinates),
    )
    draws = predictions.parameters(problem, predictions.positions(result), problem.prior.shapes)
    before, after = (columns_of(x, limit, None, var_names) for x in (prior, draws))
    columns = (
        len(after) if len(after) < 4 else 2 if len(after) == 4 else 3 if len(after) < 10 else 4
    )
    rows = -(-len(after) // columns)
    figure = pyplot.figure(figsize=(max(2.8 * columns, 4), 0.5 + 1.9 * rows), layout="constrained")
    for i, name in enumerate(after):
        ax = figure.add_subplot(rows, columns, i + 1, xlabel=ticks.wrapped(name, 32))
        _compare(ax, {"prior": before[name].ravel() * 1.0, "posterior": after[name].ravel() * 1.0})
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def forecast(result: Result, problem: Any, name: str, *, x: Any = None) -> "Figure":
    """A forecast before and after the data: histograms of a number, or 90% bands of an array.

    A JAX forward map is evaluated at draws of the prior. A black box is not run: its prior is
    that of the first round of `infer`, and is left out if `starts` or a gradient shaped that round.

    Args:
        name: one of the problem's `forecasts`, or one entry, such as "drawdown[3]".
        x: the values along an array.
    """
    from matplotlib import pyplot

    prior, earlier = _prior(result, problem, _PRIOR_RUNS), result.prior_forecasts
    samples = {"posterior": worth.forecast_of(result, problem, name)}
    if not host.calls_host(problem.forward, problem.prior.shapes):
        outputs = derived.at_each(getattr(problem.forward, "whole", problem.forward), prior)
        samples = {"prior": export.chosen(export.named(outputs, "y"), name, "name")} | samples
    elif earlier is not None and name.startswith(tuple(earlier)):
        samples = {
            "prior": export.chosen({k: y[None] for k, y in earlier.items()}, name, "name")
        } | samples
    samples = {k: predictions.as_rows(predictions.pooled(y)) for k, y in samples.items()}
    count, size = samples["posterior"].shape
    figure, ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")
    notes = {
        k: f"{k} ({len(y)} runs)" if k == "prior" and earlier else k for k, y in samples.items()
    }
    if size == 1:
        _compare(ax, {k: y.ravel() for k, y in samples.items()})
        for k, y in samples.items():
            low, high = np.nanquantile(y, BAND)
            digits = np.log10(max(abs(low), abs(high)) / (high - low)) if high > low else 1
            notes[k] += ", 90%: {0:.{2}g} to {1:.{2}g}".format(low, high, 3 + max(int(digits), 0))
        ax.set(xlabel=name)
    else:
        if x is not None and np.shape(x) != (size,):
            raise ValueError(f"x must have shape {(size,)} for {name}, got {np.shape(x)}.")
        along = np.arange(size) if x is None else np.asarray(x)
        along = along if along.dtype.kind in "fiuM" else along.astype(str)
        for k, y in samples.items():
            low, middle, high = np.nanquantile(y, [BAND[0], 0.5, BAND[1]], axis=0)
            ax.fill_between(along, low, high, color=_COLOURS[k], alpha=0.6, linewidth=0, label=k)
            notes[k] += ", 90%"
        ax.plot(along, middle, color="navy", linewidth=1)
        ticks.along(ax, along)
        ax.set(xlabel=getattr(x, "name", None) or ("entry" if x is None else ""), ylabel=name)
    handles, shown = ax.get_legend_handles_labels()
    figure.legend(handles, [notes[x] for x in shown], loc="outside upper center", ncols=2)
    return figure


def data_worth(
    result: Result, problem: Any, forecast: Any, *, by: Any = None, max_rows: int = 15
) -> "Figure":
    """The data that matter most to a forecast: among those observed, and among those dropped.

    The arguments are those of `jaxmp.data_worth`. Hatched bars are linear-Gaussian estimates.
    """
    from matplotlib import patches, pyplot

    table, limit = (
        worth.data_worth(result, problem, forecast, by=by),
        checks.count("max_rows", max_rows),
    )
    sd = worth.forecast_of(result, problem, forecast).std(ddof=1)
    name = forecast if isinstance(forecast, str) else "the forecast"
    kinds = {
        "rise in the sd of {} without it (%)": (table.sd_without / sd - 1)[
            table.observed | (table.sd_without != sd)
        ],
        "fall in the sd of {} if it were measured (%)": (1 - table.sd_with / sd)[~table.observed],
    }
    kinds = {label: changes for label, changes in kinds.items() if len(changes)}
    heights = [min(len(x), limit) + 2.5 for x in kinds.values()]
    figure, axes = pyplot.subplots(
        len(kinds),
        figsize=(7, 0.6 + 0.25 * sum(heights) + 0.4 * len(kinds)),
        height_ratios=heights,
        squeeze=False,
        layout="constrained",
    )
    for ax, (label, changes) in zip(axes[:, 0], kinds.items(), strict=True):
        top, is_old = 100 * changes.nlargest(limit), label.startswith("rise")
        hatches = np.where(table.method[top.index] == "importance", "", "///").tolist()
        names = [ticks.wrapped(str(x), 45) for x in top.index]
        bars = ax.barh(
            range(len(top)),
            top,
            color="C0" if is_old else "C1",
            hatch=hatches,
            edgecolor="white",
            linewidth=0,
            tick_label=names,
        )
        ax.bar_label(
            bars, [f"{x:,.0f}" if x >= 10 else f"{x:.1f}" for x in top], padding=3, fontsize="small"
        )
        title = "Observed" if is_old else "Not yet measured"
        title += f": the first {limit} of {len(changes)}" if len(changes) > limit else ""
        ax.set(xlabel=label.format(name), ylim=(len(top) - 0.4, -0.6), xmargin=0.1)
        ax.set_title(title, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    key = [
        patches.Patch(facecolor="0.5", edgecolor="white", linewidth=0, hatch=hatch, label=label)
        for label, hatch in (("importance weights", ""), ("linear-Gaussian estimate", "///"))
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False)
    return figure
