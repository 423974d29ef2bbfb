"""Pictures of draws, and of a sweep over rho and the number of proposals."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmp.plots import ticks
from jaxmp.results import export
from jaxmp.results.result import Result
from jaxmp.support import trees

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def columns_of(
    draws: Any, limit: int, labels: Sequence[str] | None, var_names: Any = None
) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves(draws.draws if isinstance(draws, Result) else draws)
    if not leaves or any(np.ndim(x) < 2 or not np.size(x) for x in leaves):
        raise ValueError("draws must be a Result with draws, or arrays shaped (chain, draw, ...).")
    arrays = draws.variables() if isinstance(draws, Result) else export.named(draws)
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else var_names
        arrays = {name: export.chosen(arrays, name, "var_names") for name in names}
        limit = max(limit, len(arrays))
    return export.columns(arrays, limit if labels is None else len(labels))


def _labelled(
    columns: dict[str, np.ndarray], labels: Sequence[str] | None
) -> dict[str, np.ndarray]:
    if labels is not None and len(labels) != len(columns):
        raise ValueError(f"labels has {len(labels)} entries for {len(columns)} coordinates.")
    return dict(zip(labels or columns, columns.values(), strict=True))


def _true_values(truths: Any, draws: Any, names: list[str]) -> list[float]:
    """For each column; NaN if it is not given. An angle moves by whole turns to its draws."""
    if trees.is_numbers(truths) and np.shape(truths) == (len(names),):
        truths = dict(zip(names, truths, strict=True))
    arrays = export.named(
        jax.tree.map(lambda x: np.array([[x]], float), truths, is_leaf=trees.is_numbers)
    )
    if isinstance(draws, Result):
        known = draws.variables()
        for name in arrays.keys() & (draws.periods or {}).keys():
            turn = np.subtract(*(draws.periods or {})[name][::-1])
            arrays[name] += turn * np.round((known[name].mean(axis=(0, 1)) - arrays[name]) / turn)
    values = []
    for name in names:
        try:
            values.append(export.chosen(arrays, name, "var_names").item())
        except ValueError:
            values.append(np.nan)
    if np.isnan(values).all():
        raise ValueError(f"truths must be shaped like a draw, or hold a value for each of {names}.")
    return values


def corner(
    draws: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    truths: Any = None,
    labels: Sequence[str] | None = None,
    max_coordinates: int = 6,
    bins: int = 60,
) -> "Figure":
    """Histograms of the first coordinates and of their pairs, with chains pooled.

    Args:
        draws: a `Result`, or a PyTree of arrays shaped (chain, draw, ...).
        var_names: the variables to show, or single coordinates such as `theta[3]`.
        truths: values to mark: a position, a dict of some variables, or one for each coordinate.
        labels: the coordinates' names. As many coordinates are shown.
    """
    from matplotlib import colors, pyplot

    columns = columns_of(draws, max_coordinates, labels, var_names)
    names, n = list(_labelled(columns, labels)), len(columns)
    names = [ticks.wrapped(str(name), 17) for name in names]
    values = [x.ravel() * 1.0 for x in columns.values()]
    marks = [np.nan] * n if truths is None else _true_values(truths, draws, list(columns))
    spans = list(map(_span, values, marks))
    side = 1.5 * n + 1.5
    figure, axes = pyplot.subplots(n, n, figsize=(side, side), squeeze=False, layout="constrained")
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.set_axis_off()
            continue
        if i == j:
            ax.hist(values[i], bins, range=spans[i], density=True, histtype="stepfilled")
            ax.set(yticks=[], ylabel="density" if i == 0 else "")
        else:
            area, shade = (spans[j], spans[i]), colors.PowerNorm(0.5)
            ax.hist2d(
                values[j], values[i], bins, range=area, cmap="Blues", norm=shade, rasterized=True
            )
            ax.set(ylabel=names[i] if j == 0 else "")
            if np.isfinite(marks[i]):
                ax.axhline(marks[i], color="C3", linewidth=1)
        if np.isfinite(marks[j]):
            ax.axvline(marks[j], color="C3", linewidth=1)
        ax.set(xlim=spans[j], xlabel=names[j] if i == n - 1 else "")
        ax.tick_params(labelbottom=i == n - 1, labelleft=j == 0)
        ax.tick_params("x", rotation=45)
        for axis, span in ((ax.xaxis, spans[j]), (ax.yaxis, spans[i]))[: 1 + (i > j)]:
            ticks.in_full(axis, span)
    figure.align_labels()
    return figure


def _span(values: np.ndarray, mark: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.0005, 0.9995]) if finite.size else (0.0, 0.0)
    is_outside = mark <= low or mark >= high
    low, high = np.fmin(low, mark), np.fmax(high, mark)
    margin = 0.05 * (high - low) * is_outside if low < high else 0.5 * abs(low) or 0.5
    return low - margin, high + margin


def running_means(
    draws: Any, *, labels: Sequence[str] | None = None, max_coordinates: int = 4
) -> "Figure":
    """Each chain's mean so far, for the first coordinates. Arguments are as in `corner`."""
    from matplotlib import pyplot

    columns = _labelled(columns_of(draws, max_coordinates, labels), labels)
    size = (7, 1 + 1.8 * len(columns))
    figure, axes = pyplot.subplots(
        len(columns), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for ax, (name, x) in zip(axes[:, 0], columns.items(), strict=True):
        counts = np.arange(1, x.shape[1] + 1)
        means, every = np.cumsum(x, axis=1, dtype=float) / counts, max(1, len(counts) // 2000)
        for chain, mean in enumerate(means):
            ax.plot(counts[::every], mean[::every], linewidth=1, label=f"chain {chain}")
        low, high = np.quantile(means[:, len(counts) // 50 :], [0, 1])  # the first draws swing wide
        ax.set(ylabel=f"mean of {name}")
        if low < high:
            ax.set_ylim(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low)
    axes[-1, 0].set_xlabel("draws")
    if 1 < len(means) <= 10:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def sweep(results: Mapping[tuple[int | str, float], Result], *, statistic: Any = None) -> "Figure":
    """Acceptance rate and steps per effective sample against rho, with a line for each p.

    The effective size is each chain's own, so it does not show chains in different modes. With
    several chains, a bar is the standard error among them.

    Args:
        results: runs under keys `(p, rho)`. For p, a string such as "pCN" is a label.
        statistic: `statistic(result)` gives the (chain, draw) values whose effective size
            counts; by default the log density.
    """
    from matplotlib import pyplot

    if not results or not all(isinstance(key, tuple) and len(key) == 2 for key in results):
        raise ValueError("results must map pairs (p, rho) to the results of sample.")
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for p in dict.fromkeys(p for p, _ in results):
        runs = dict(sorted((rho, run) for (each, rho), run in results.items() if each == p))
        costs, errors = np.transpose([_cost(run, statistic) for run in runs.values()])
        label = p if isinstance(p, str) else f"p = {p}"
        left.plot(
            list(runs), [run.acceptance_rate.mean() for run in runs.values()], "o-", label=label
        )
        (line,) = right.semilogy(list(runs), costs, "o-")
        right.vlines(list(runs), costs - errors, costs + errors, line.get_color())
    left.set(xlabel="ρ", ylabel="acceptance rate", ylim=(0, 1))
    right.set(xlabel="ρ", ylabel="steps per effective sample")
    left.legend()
    return figure


def _cost(result: Result, statistic: Any) -> tuple[float, float]:
    """Steps per effective sample, and the standard error of that."""
    if statistic is None and "lp" not in result.stats:
        raise ValueError("These results have no log density: give a statistic.")
    values = np.asarray(result.stats["lp"] if statistic is None else statistic(result), float)
    if np.any(np.ptp(values, axis=1) == 0):  # ArviZ would count a stuck chain in full
        return np.nan, np.nan
    values = values / values.std()  # and one in small units, as if it were constant
    sizes = np.array([float(export.arviz().ess(chain[None])) for chain in values])
    cost = result.num_steps / sizes.mean()
    return cost, cost * sizes.std() / sizes.mean() / max(len(sizes) - 1, 1) ** 0.5
