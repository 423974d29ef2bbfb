"""What each datum is worth to a forecast: how its spread changes without the datum, or with it.

Importance weights give that with no approximation (PreDIA, in Nowak et al. 2012), but
only for data that change the posterior little. For the others, the outputs are regressed on the
parameters, and that linear model is conditioned on the data exactly (Fienen et al. 2025).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxmp.assessment import contraction, misfit
from jaxmp.models.inverse import InverseProblem
from jaxmp.results import derived, export, predictions
from jaxmp.results.result import Result
from jaxmp.support import labels, trees
from jaxmp.support.trees import Position

# The weights hold below a leverage, which is the shape of their tail, and above an effective share.
# Where the linear model explains all but this much, it is the better of the two sooner.
_UNEXPLAINED, _IF_LINEAR, _IF_NOT = 0.01, (1 / 3, 0.5), (2 / 3, 0.1)
_NUM_IMAGINED, _NUM_PRIOR_DRAWS = 256, 2048
_PENALTIES = np.geomspace(1e-20, 1, 21)  # of the ridge, over the largest squared singular value


def data_worth(result: Result, problem: InverseProblem, forecast: Any, *, by: Any = None) -> Any:
    """A DataFrame with a row for each datum: the forecast's `sd_without` it and `sd_with` it.

    For a datum that was `observed`, `sd_with` is the posterior's. A dropped one could still be
    measured, and its `sd_with` is the root of the variance to expect then. `method` says whether
    the row is from "importance" weights or is a "linear-Gaussian" estimate. No simulator is run.

    Args:
        forecast: a name in `result.outputs` or in the draws; one entry, such as "drawdown[3]";
            or a function from a draw's outputs to a number.
        by: groups the data, to be left out or measured together. It is the name or number of an
            axis, or labels shaped like the data, or one label; or a dict of such, by data set.

    Examples:
        >>> forward = lambda q: {"y": q, "next": 2 * q[0]}
        >>> prior, data = jaxmp.Gaussian([0, 0], 1), {"y": [0.3, 0.1]}
        >>> problem = jaxmp.InverseProblem(forward, prior, data, 0.1, forecasts=["next"])
        >>> result = jaxmp.infer(jax.random.key(0), problem)
        >>> jaxmp.data_worth(result, problem, "next").sd_without.round().to_dict()
        {'y[0]': 2.0, 'y[1]': 0.0}
    """
    import pandas

    problem, index, fit = misfit.fit_of(result, problem, pointwise=True)
    values, groups = forecast_of(result, problem, forecast), _groups(problem, by)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(
            f"forecast must be one finite number for each draw, got shape {values.shape[2:]} with "
            f"{np.sum(~np.isfinite(values))} values that are not. Of an array, choose an entry, "
            'as in "drawdown[0]".'
        )
    with predictions.as_precise(problem, result.positions) as problem:
        q = predictions.parameters(problem, result.positions, problem.prior.shapes)
        study = _Study(
            problem, predictions.pooled(trees.take(q, index)), fit, values[index].ravel()
        )
    sd, rows = values.std(ddof=1), {}
    for name, members in groups.items():
        columns = np.flatnonzero(np.isin(study.owners, members))
        old, new = columns[study.seen[columns]], columns[~study.seen[columns]]
        changes = [study.without(old) if old.size else None, study.given(new) if new.size else None]
        is_weighed = all(x.is_weighed for x in changes if x)
        sds = [sd * np.sqrt(x.ratio) if x else sd for x in changes]
        rows[name] = *sds, not new.size, "importance" if is_weighed else "linear-Gaussian"
    table = pandas.DataFrame(
        list(rows.values()), columns=["sd_without", "sd_with", "observed", "method"]
    )
    return table.set_axis(pandas.Index(list(rows), tupleize_cols=False))


def forecast_of(result: Result, problem: InverseProblem, forecast: Any) -> np.ndarray:
    """Its values, shaped (chain, draw, ...)."""
    outputs, whole = result.outputs, getattr(problem.forward, "whole", None)
    if outputs is None and whole is not None:
        outputs = derived.at_each(whole, predictions.positions(result))
    arrays = result.variables() | ({} if outputs is None else export.named(outputs, "y"))
    if outputs is None and (callable(forecast) or str(forecast).startswith(problem.forecasts)):
        raise ValueError("This result has no outputs: it must come from infer, with forecasts=.")
    values = (
        derived.at_each(forecast, outputs)
        if callable(forecast)
        else export.chosen(arrays, forecast, "forecast")
    )
    values = np.asarray(values, float)
    return values.reshape(values.shape[:2]) if values[0, 0].size == 1 else values


def _groups(problem: InverseProblem, by: Any) -> dict[Any, list[int]]:
    """The numbers of the data in each group, in the order of the data."""
    sets, names, first = predictions.data_sets(problem), predictions.datum_names(problem), 0
    if isinstance(by, dict) and (unknown := by.keys() - sets.keys()):
        raise ValueError(f"by has {unknown.pop()!r}: its keys must be among {list(sets)}.")
    each = zip(sets.items(), jax.tree.leaves(problem.data), problem.labels.each, strict=True)
    has_axis = False
    for (name, data), y, label in each:
        own = by.get(name) if isinstance(by, dict) else by
        axes = [
            i
            for i in range(y.ndim)
            if isinstance(own, str | int) and own in (i, label.dims[i], data.dims[i])
        ]
        if axes:
            shape = [-1 if i == axes[0] else 1 for i in range(y.ndim)]
            own, has_axis = np.reshape(export.texts(data.coords[data.dims[axes[0]]]), shape), True
        elif isinstance(by, str | int):
            own = None
        elif not isinstance(by, dict) and np.shape(by) == (len(names),) and len(sets) > 1:
            own = np.asarray(by)[first : first + y.size].reshape(y.shape)
        if own is not None:
            own = np.asarray(labels.aligned("by", own, label))
            try:
                names[first : first + y.size] = np.broadcast_to(own, y.shape).ravel().tolist()
            except ValueError:
                raise ValueError(
                    f"by must have a label for each datum of {name}, in the shape {y.shape}; "
                    f"got {own.shape}."
                ) from None
        first += y.size
    if isinstance(by, str | int) and not has_axis:
        known = sorted({dim for data in sets.values() for dim in data.dims})
        raise ValueError(f"by is {by!r}, which is no axis of the data: they have {known}.")
    groups: dict[Any, list[int]] = {}
    for i, name in enumerate(names):
        groups.setdefault(i if by is None else name, []).append(i)
    return (
        {names[i]: x for i, x in groups.items()}
        if by is None and len(set(names)) == len(names)
        else groups
    )


class _Change(NamedTuple):
    ratio: float  # of the forecast's new variance to its present one
    is_weighed: bool


class _Study:
    """Outputs are in noise deviations. The linear model's unknowns are standard normal given the
    data, so its covariances are products of its columns."""

    def __init__(
        self, problem: InverseProblem, q: Position, fit: misfit.Fit, f: np.ndarray
    ) -> None:
        self.owners, self.seen = misfit.owners(problem), ~np.isnan(misfit.observations(problem))
        units = np.sqrt(np.mean(np.square(fit.deviations, dtype=float), axis=0))
        if not np.isfinite((fit.means / units)[:, self.seen]).all():
            raise ValueError(
                "data_worth needs likelihood's law to have a mean, and a variance or a scale."
            )
        self.f = (f - f.mean()) / (f.std() or 1)
        self.outputs = (fit.means - fit.means.mean(axis=0, dtype=float)) / units
        self.deviations = fit.deviations / units
        self.pointwise = fit.pointwise if fit.pointwise.shape[1] == self.owners[-1] + 1 else None
        self.correlation = _correlation(problem, q)
        both = np.nan_to_num(np.c_[self.outputs, self.f], posinf=0, neginf=0)
        root, self.unexplained = _linearised(problem.prior, q, both)
        self.is_linear = self.unexplained <= _UNEXPLAINED * both.var(axis=0)
        old = root[:, :-1][:, self.seen]
        if self.correlation is not None:
            self.precision = np.linalg.inv(self.correlation[np.ix_(self.seen, self.seen)])
        weighted = old if self.correlation is None else old @ self.precision
        factor = np.linalg.cholesky(np.eye(len(root)) + weighted @ old.T)
        self.root = scipy.linalg.solve_triangular(factor, root, lower=True)
        self.weighted = scipy.linalg.solve_triangular(factor, weighted, lower=True)

    def without(self, columns: np.ndarray) -> _Change:
        """If these data had not been observed. The weights are 1 / p(these | the others, q)."""
        places, data = np.cumsum(self.seen)[columns] - 1, np.unique(self.owners[columns])
        is_independent = self.correlation is None
        own = np.eye(len(places)) if is_independent else self.precision[np.ix_(places, places)]
        u = self.weighted[:, places]
        if self.pointwise is not None and (is_independent or len(data) == 1):
            leverage = np.trace(np.linalg.solve(own, u.T @ u))
            log_weights = -self.pointwise[:, data].sum(axis=1, dtype=float)
            if change := self._weighed(columns, log_weights[None], leverage):
                return change
        covariance = u.T @ self.root[:, -1]
        return self._linear(covariance @ np.linalg.solve(own - u.T @ u, covariance))

    def given(self, columns: np.ndarray) -> _Change:
        """If these data were measured too, on average over what they might be."""
        noise, outputs, root = np.eye(len(columns)), self.outputs[:, columns], self.root[:, columns]
        if not np.isfinite(outputs).all():  # the model or the noise is not known there
            return _Change(np.nan, False)
        if self.correlation is not None:  # only what the observed data do not foretell is news
            cross = self.correlation[np.ix_(self.seen, columns)]
            gain = self.precision @ cross
            noise = self.correlation[np.ix_(columns, columns)] - cross.T @ gain
            outputs = outputs - self.outputs[:, self.seen] @ gain
            root = root - self.root[:, :-1][:, self.seen] @ gain
        h, s = outputs @ np.linalg.inv(np.linalg.cholesky(noise)).T, self.deviations[:, columns]
        rng, each = np.random.default_rng(0), np.linspace(0, len(h) - 1, _NUM_IMAGINED).astype(int)
        y = h[each] + s[each] * rng.standard_normal((len(each), len(columns)))
        with np.errstate(all="ignore"):
            squares = y**2 @ s.T**-2 - 2 * y @ (h / s**2).T + np.sum((h / s) ** 2, axis=1)
            if change := self._weighed(columns, -squares / 2 - np.log(s).sum(axis=1), 0):
                return change
        covariance, total = root.T @ self.root[:, -1], root.T @ root + noise
        total += np.diag(self.unexplained[columns])
        return self._linear(-covariance @ np.linalg.solve(total, covariance))

    def _weighed(self, columns: np.ndarray, log_weights: np.ndarray, leverage: float) -> Any:
        most, least = _IF_LINEAR if self.is_linear[[*columns, -1]].all() else _IF_NOT
        weights = scipy.special.softmax(log_weights, axis=1)
        if leverage < most and np.mean(1 / np.sum(weights**2, axis=1)) > least * len(self.f):
            return _Change(np.mean(weights @ self.f**2 - (weights @ self.f) ** 2), True)
        return None

    def _linear(self, change: float) -> _Change:
        """The part of the forecast that the linear model explains changes in proportion."""
        variance = self.root[:, -1] @ self.root[:, -1]
        explained = max(1 - self.unexplained[-1], 0)
        return _Change(max(1 + explained * change / variance, 0) if variance else 1, False)


def _correlation(problem: InverseProblem, q: Position) -> Any:
    """Of the noise, gaps included, on average over a few draws. None if it is independent."""
    if problem.correlated is None:
        return None
    count = len(jax.tree.leaves(q)[0])
    few = np.linspace(0, count - 1, 8 if problem._has_unknown_noise() else 1).astype(int)
    blocks = (
        [np.asarray(x.cholesky, float) for x in problem._noises(trees.take(q, i))[0]] for i in few
    )
    return sum(scipy.linalg.block_diag(*(x @ x.T for x in each)) for each in blocks) / len(few)


def _linearised(prior: Any, q: Position, y: np.ndarray) -> tuple[Any, np.ndarray]:
    """A root of the prior covariance of y's linear part, and the variance of the rest.

    It is linear in the prior's white noise, or in the parameters if the draws are too few for that.
    Each column has the ridge that generalised cross-validation picks (Golub et al. 1979).
    """
    x = predictions.as_rows(q)
    rows = np.unique(x @ np.cos(np.arange(x.shape[1])), return_index=True)[1]
    x, y, spread = x[rows], y[rows] - y[rows].mean(axis=0), None
    if prior.is_invertible and 2 * prior.white_size <= len(rows):
        x = np.asarray(jax.jit(jax.vmap(lambda q: prior.whiten(q)))(trees.take(q, rows)), float)
    else:
        spread = np.vstack(
            [predictions.as_rows(z) for z in contraction.prior_draws(prior, _NUM_PRIOR_DRAWS)]
        )
        sizes = np.where((sizes := spread.std(axis=0)) > 0, sizes, np.inf)
        x, spread = x / sizes, np.nan_to_num((spread - spread.mean(axis=0)) / sizes)
    u, s, vt = np.linalg.svd(
        np.nan_to_num(x - x.mean(axis=0), posinf=0, neginf=0), full_matrices=False
    )
    along, ridges = u.T @ y, _PENALTIES[:, None] * s[0] ** 2
    beyond, shrunk = np.sum((y - u @ along) ** 2, axis=0), ridges / (s**2 + ridges)
    freedom = np.maximum(len(x) - 1 - np.sum(1 - shrunk, axis=1), 1)[:, None]
    errors = (beyond + shrunk**2 @ along**2) / freedom**2 * len(x)
    slopes = vt.T @ (along * (s / (s**2 + ridges))[errors.argmin(axis=0)].T)
    root = slopes if spread is None else spread @ slopes / np.sqrt(len(spread))
    return np.linalg.qr(root, mode="r"), errors.min(axis=0)
