"""Some sets from start to end: rounds of more effort for those that need it, and then `infer`."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.catalogues import batches, stages
from jaxmp.catalogues.family import Family
from jaxmp.catalogues.fit import SURPRISE
from jaxmp.catalogues.store import Row
from jaxmp.diagnostics import ranks
from jaxmp.fitting.bridge import bridge
from jaxmp.inference.infer import infer
from jaxmp.measures import noise
from jaxmp.results import export
from jaxmp.results.catalogue import STATUSES
from jaxmp.support import compiled, conversion

MOST_UNKNOWNS = 24  # that a mixture is tried on
_EFFORTS = (2, 2, 4, 16, 64)  # each round's steps for a draw
_LAST_SMALL = 2  # the round after which a mixture gets three times the components
_R_HAT = 1.01
_EVIDENCE_ERROR = 0.2  # with more, the fit and the chains hardly overlap
_MARGIN = 3  # on the ESS that `infer` is asked for, since only some of its draws are stored


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of `infer_each`. `notes` gains what was said of the first set of each status."""

    key: PRNGKeyArray
    model_fn: Callable[[PyTree], Any]
    family: Family
    data: PyTree
    ess: int
    keep: Any
    layout: batches.Layout
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def length(self) -> int:
        """Of a stored chain. Together they have five draws for each effective one wanted."""
        return 512 * math.ceil(self.ess / 400)

    def one(self, place: int) -> PyTree:
        return jax.tree.map(
            lambda x: conversion.cast(np.asarray(x[place]), self.family.dtype), self.data
        )

    def finish(self, places: list[int]) -> Iterator[dict[int, Row]]:
        """The sets that each round has finished."""
        states: dict[int, Any] = dict.fromkeys(places)
        if self.family.size <= MOST_UNKNOWNS:
            states = dict(self._each(0, stages.approximate, self.family, states))
        rounds = 0
        for rounds, thin in enumerate(_EFFORTS * (self.family.size <= MOST_UNKNOWNS), 1):
            effort = stages.Effort(np.int32(thin), self.length)
            found, states, rows = (
                self._each(rounds, stages.sample, (self.family, effort), states),
                {},
                {},
            )
            for place, (state, draws) in found:
                row = self._of_chains(place, state, draws)
                if row["status"] == STATUSES.index("gave up"):
                    fit = state.fit.in_thirds() if rounds == _LAST_SMALL else state.fit
                    states[place] = state._replace(fit=fit)
                else:
                    rows[place] = row | {"num_evaluations": state.num_evaluations, "rounds": rounds}
            yield rows
        for place, state in states.items():
            yield {place: self._by_infer(place, state) | {"rounds": rounds + 1}}

    def _each(self, stage: int, fn: Any, shared: Any, states: dict[int, Any]) -> Iterator[Any]:
        seed = np.asarray(jax.random.key_data(noise.subkey(self.key, stage)))
        rows = [(np.uint32(i), self.one(i), *([x] if stage else [])) for i, x in states.items()]
        return zip(states, batches.each(self.layout, fn, shared, seed, rows), strict=True)

    def _of_chains(self, place: int, state: stages.Approximation, draws: stages.Draws) -> Row:
        if not (np.isfinite(draws.log_normaliser) and np.isfinite(state.loglikelihoods).any()):
            if "invalid" not in self.notes:
                self.notes["invalid"] = "the likelihood is NaN or 0 wherever it was tried"
                try:
                    self.model_fn(self.one(place))
                except Exception as fault:  # with known data, the model can check them
                    self.notes["invalid"] = str(fault)
            return {"status": STATUSES.index("invalid")}
        row, value, error = self._judged(*draws.values), math.nan, math.nan
        if row["status"] == STATUSES.index("converged") and np.isfinite(draws.posterior).all():
            stride = max(1, int(draws.posterior.size / row["ess"]))
            found = bridge(draws.fresh.astype(float), draws.posterior[:, ::stride].astype(float))
            value, error = found.log + draws.log_normaliser, found.error
        if not error < _EVIDENCE_ERROR or draws.surprise > SURPRISE:  # one new mode suggests more
            row["status"] = STATUSES.index("gave up")
        if self.family.about.value["is_proper"]:
            row |= {"log_evidence": value, "log_evidence_error": error}
        return row | {"acceptance_rate": draws.acceptance_rate}

    def _judged(self, position: PyTree, kept: PyTree) -> Row:
        """Every scalar of the position must have mixed, and so must all that `keep` makes of it."""
        arrays = export.named(position)
        for name, ends in (self.family.about.value["periods"] or {}).items():
            arrays[name] = export.around_mean(arrays[name], *ends)
        own = _summary(list(arrays.values()))
        shown = _summary(jax.tree.leaves(kept)) if self.keep else own
        both = np.vstack([own, shown])
        moving = both[both[:, 1] > 0]  # if there are none, no chain has ever moved
        ess, r_hat = (moving[:, -2].min(), moving[:, -1].max()) if len(moving) else (0, math.inf)
        status = "converged" if ess >= self.ess and r_hat < _R_HAT else "gave up"
        leaves = [] if self.keep is False else jax.tree.leaves(kept if self.keep else position)
        row = {"status": STATUSES.index(status), "ess": ess, "r_hat": r_hat, "summary": shown}
        return row | {f"draws{i}": x for i, x in enumerate(leaves)}

    def _by_infer(self, place: int, state: stages.Approximation | None) -> Row:
        """The last resort. It starts from where the chains were, so that no mode is forgotten."""
        key = noise.subkey(noise.subkey(self.key, -1), place)
        try:
            with warnings.catch_warnings(action="ignore"):
                model, starts = self.model_fn(self.one(place)), None
                if state is not None and model.prior.is_invertible:
                    white = state.points[:: len(state.points) // (2 * stages.CHAINS)]
                    prior = conversion.converted(model.prior, self.family.dtype)
                    starts = compiled.at_rows(prior.point, len(white), white)
                options: Any = {"starts": starts, "keep_outputs": False, "dtype": self.family.dtype}
                result = infer(key, model, ess=_MARGIN * self.ess, progress=False, **options)
            draws = jax.tree.map(self._as_chains, result.draws)
        except Exception as error:  # one set must not end the others' run
            self.notes.setdefault("failed", str(error))
            return {"status": STATUSES.index("failed")}
        keep = conversion.converted(self.keep, self.family.dtype)
        row = self._judged(draws, jax.device_get(jax.vmap(jax.vmap(keep))(draws)) if keep else None)
        if result.status != "converged":
            row["status"] = STATUSES.index("gave up")
        elif result.warnings and row["status"] == STATUSES.index("converged"):
            row["status"] = STATUSES.index("doubtful")
        if result.warnings:
            self.notes.setdefault(STATUSES[row["status"]], result.warnings[0])
        work = (result.num_evaluations or 0) + (0 if state is None else state.num_evaluations)
        row |= dict(
            zip(("log_evidence", "log_evidence_error"), result.evidence or (), strict=False)
        )
        return row | {"num_evaluations": work, "acceptance_rate": result.acceptance_rate.mean()}

    def _as_chains(self, x: np.ndarray) -> np.ndarray:
        """Evenly spaced draws, in the catalogue's shape."""
        rows = np.linspace(0, x.shape[0] * x.shape[1] - 1, stages.CHAINS * self.length).astype(int)
        return x.reshape(-1, *x.shape[2:])[rows].reshape(stages.CHAINS, self.length, *x.shape[2:])


def _summary(leaves: list[np.ndarray]) -> np.ndarray:
    """The catalogue's statistics, with a row for each scalar."""
    columns = np.concatenate([x.reshape(*x.shape[:2], -1).T for x in leaves], dtype=float).mT
    flat = columns.reshape(len(columns), -1)
    with np.errstate(all="ignore"):
        is_fixed = np.ptp(flat, axis=1) == 0
        spread = np.where(is_fixed, 0, flat.std(axis=1, ddof=1))
        mixing = np.where(spread > 0, ranks.ess_and_r_hat(columns), math.nan)
        quantiles = np.quantile(flat, [0.05, 0.5, 0.95], axis=1)
        return np.column_stack([flat.mean(axis=1), spread, *quantiles, *mixing])
