"""What `sample` and `infer` return."""

import dataclasses
import html
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from warnings import warn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.results import derived, export, predictions, saving

_SHOWN = 20  # coordinates in a notebook's table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run, as NumPy arrays with chains on the first axis.

    Attributes:
        draws: what was kept, shaped (chain, draw, ...).
        stats: beside each draw, its log density `lp`, `acceptance_rate` and the like.
        estimate: the mean of `info.estimate` over all steps after warm-up.
        estimate_error: its standard error, from 16 to 32 batch means.
        means: the means of the sampler's statistics over all steps after warm-up.
        errors: their standard errors.
        parameters: the sampler's arguments after warm-up.
        state: the final state.
        num_steps: the steps taken after warm-up.
        is_complete: False if the run stopped early.
        has_positions: False if `keep` made the draws something else.
        num_evaluations: of the model, by all chains, warm-up and the fit of a reference included.
            A gradient counts as one. None in a checkpoint of format version 1.
        num_rounds: the batches of them that had to follow one another.
        sampler: from `infer`, the sampler that it built, as warm-up tuned it for the first chain.
        reference: from `infer`, the mixture or the emulator that it fitted, if any.
        method: from `infer`, a line on what it chose.
        warnings: those that the run issued.
        modes: from `infer`, a DataFrame of `mass`, `mass_error` and `hits`, heaviest first.
        evidence: from `infer`, `log_evidence` and its error.
        evidence_note: why that is NaN, if it is.
        status: from `infer`, how it ended: "converged", "interrupted", "max_seconds",
            "max_evaluations", "memory" or "gave up".
        ess: from `infer`, the least effective sample size when it last looked.
        dims: the names of the variables' axes, such as a NumPyro model's plates.
        coords: the values along those axes, such as a PyMC model's.
        periods: the ends of the circle on which each angle lies.
        added: the names that `map` has added.
        outputs: from `infer` on an `InverseProblem`, the forward map's outputs at each draw,
            forecasts and dropped data included.
        prior_forecasts: a black box's forecasts in its first round of runs, from the prior.
        checksum: of the draws, data and model that `outputs` belong to, if those are whole.
    """

    draws: PyTree
    stats: dict[str, np.ndarray]
    estimate: PyTree
    estimate_error: PyTree
    means: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    parameters: PyTree
    state: Any
    num_steps: int
    is_complete: bool
    has_positions: bool = dataclasses.field(default=True, kw_only=True)
    num_evaluations: int | None = None
    num_rounds: int | None = None
    sampler: Any = None
    reference: Any = None
    method: str | None = None
    warnings: tuple[str, ...] = ()
    modes: Any = None
    evidence: tuple[float, float] | None = None
    dims: Mapping[str, Sequence[str]] | None = None
    coords: Mapping[str, np.ndarray] | None = dataclasses.field(default=None, kw_only=True)
    periods: Mapping[str, tuple[Any, Any]] | None = None
    added: tuple[str, ...] = ()
    evidence_note: str | None = None
    status: str | None = None
    ess: float | None = None
    outputs: PyTree = None
    prior_forecasts: Mapping[str, np.ndarray] | None = None
    checksum: int | None = None

    def replace(self, **fields: Any) -> "Result":
        return dataclasses.replace(self, **fields)

    @property
    def acceptance_rate(self) -> np.ndarray:
        return self.means["acceptance_rate"]

    @property
    def num_nonfinite(self) -> np.ndarray:
        """How many proposals had a NaN or +inf weight after warm-up."""
        return self._total("num_nonfinite")

    @property
    def swap_rates(self) -> np.ndarray:
        """Under parallel tempering, the swap rate of each pair of levels, from cold to hot."""
        return self.means[self._tempered("swap_rates")]

    @property
    def round_trips(self) -> np.ndarray:
        """Under parallel tempering, how often a replica went from hot to cold and back."""
        return self._total(self._tempered("round_trips"))

    @property
    def log_evidence(self) -> Any:
        """The log density of the data: from `infer`, or for each chain of `parallel_tempering`.

        Where `infer` could not estimate it, it is NaN, and reading it warns of the reason.
        """
        if self.evidence_note is not None:
            warn(f"log_evidence is NaN, since {self.evidence_note}.", stacklevel=2)
        return self._evidence()[0]

    @property
    def log_evidence_error(self) -> Any:
        return self._evidence()[1]

    def _evidence(self) -> tuple[Any, Any]:
        if self.evidence is not None:
            return self.evidence
        if "log_evidence" in self.means:
            return self.means["log_evidence"], self.errors["log_evidence"]
        raise AttributeError(
            "Only infer and parallel_tempering give a log_evidence. A folder of infer may not hold "
            "it yet: make the same call again."
        )

    def _total(self, name: str) -> np.ndarray:
        return np.rint(np.nan_to_num(self.means[name]) * self.num_steps).astype(int)

    def _tempered(self, name: str) -> str:
        if name not in self.means:
            raise AttributeError(f"Only a run of parallel_tempering has {name}.")
        return name

    def to_arviz(
        self,
        problem: Any = None,
        *,
        key: Any = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> Any:
        """The run in float64, as an `InferenceData`, or for ArviZ 1 a `DataTree`.

        Variables are named by their paths in the PyTree. A bare array of draws is `position`,
        and one of data is `y`, unless pandas or xarray has named it.

        Args:
            problem: an `InverseProblem`, which adds `observed_data` and `log_likelihood`, less
                any missing data. Unless `outputs` has them, it is run once for each distinct draw.
            key: with a problem, a random key, which adds `posterior_predictive`, and
                `predictions` of any dropped data.
            dims: for any variable, the names of its axes. Labelled data bring their own.
            coords: for any such name, the values along that axis.
        """
        return export.container(self._groups(problem, key, dims, coords))

    def _groups(self, problem: Any, key: Any, dims: Any, coords: Any) -> dict[str, Any]:
        if problem is None and key is not None:
            raise ValueError("key is for simulating data: give the problem too.")
        draws = self._named()
        own = {name: x for name, x in (self.dims or {}).items() if name in draws}
        labels = {**(self.coords or {}), **(coords or {})}
        groups = {"posterior": export.dataset(draws, own | dict(dims or {}), labels)}
        groups["sample_stats"] = export.dataset(self.stats, None, coords)
        if self.outputs is not None:
            outputs = export.named(self.outputs, "y")
            groups["outputs"] = export.dataset(outputs, None if problem else dims, coords)
        if problem is not None:
            draws = predictions.positions(self)
            labels = getattr(problem, "coords", {}) | dict(coords or {})
            with predictions.as_precise(problem, draws) as problem:
                groups |= predictions.groups(problem, self, key, dims or {}, labels)
            if constants := getattr(problem, "constant_data", None):
                named, axes = export.named(constants), problem.dims_of(constants)
                groups["constant_data"] = export.dataset(named, axes, labels, leading=())
        known = {name for x in groups.values() for name in x.variables}
        if unknown := sorted({*(dims or ()), *(coords or ())} - known):
            raise ValueError(f"dims or coords has {unknown[0]!r}: choose from {sorted(known)}.")
        return groups

    def save(
        self,
        path: str | os.PathLike[str],
        problem: Any = None,
        *,
        key: Any = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> None:
        """Write one netCDF file, which `jaxmp.load` and ArviZ open. A failure leaves any old one.

        It holds all but `sampler` and `reference`. The other arguments are as in `to_arviz`.
        """
        has_draws = any(x.size for x in jax.tree.leaves(self.draws)) or problem is not None
        saving.write(path, self, self._groups(problem, key, dims, coords) if has_draws else {})

    def map(self, fn: Callable[[PyTree], Mapping[str, Any]]) -> "Result":
        """The result with the dict `fn(draw)` added to each draw.

        Draws that are not a dict go under `position`. `fn` may be written in JAX or in NumPy.

        Examples:
            >>> sampler = jaxmp.pcn(lambda q: 0.0, jaxmp.Gaussian({"a": 1.0}, 1.0))
            >>> result = jaxmp.sample(jax.random.key(0), sampler, num_steps=2000)
            >>> sorted(result.map(lambda q: {"square": q["a"] ** 2}).draws)
            ['a', 'square']
        """
        self._named()
        draws, added = derived.with_values(self.draws, self.added, fn)
        return self.replace(draws=draws, added=added)

    @property
    def positions(self) -> PyTree:
        """The draws, less what `map` has added."""
        return derived.original(self.draws, self.added)

    def variables(self) -> dict[str, np.ndarray]:
        """Each array of numbers under its name, with any angle centred on its circular mean."""
        arrays = {name: x for name, x in self._named().items() if x.dtype.kind not in "mMOSU"}
        for name in arrays.keys() & (self.periods or {}).keys():
            arrays[name] = export.around_mean(arrays[name], *(self.periods or {})[name])
        return arrays

    def summary(self, **options: Any) -> Any:
        """ArviZ's table of means, deviations, effective sizes and R-hat. It takes `options`.

        The values are not rounded, and each row is shown to the digits that its spread calls for.
        """
        from jaxmp.results import tables  # it imports pandas

        return tables.summary(self.variables(), self.stats, **options)

    def _named(self) -> dict[str, np.ndarray]:
        if not any(x.shape[1] for x in jax.tree.leaves(self.draws)):
            raise ValueError("This run stored no draws: see its estimate, or change keep or thin.")
        return export.named(self.draws)

    def __getstate__(self) -> dict[str, Any]:
        """A sampler or a reference that holds what cannot be pickled is left out."""
        state = dict(vars(self))
        for name in ("sampler", "reference"):
            try:
                pickle.dumps(state[name])
            except Exception:
                state[name] = None
        return state

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.draws)
        return (
            f"Result({len(self.acceptance_rate)} chains, {self.num_steps} steps, "
            f"{leaves[0].shape[1] if leaves else 0} draws a chain, acceptance rate "
            f"{np.mean(self.acceptance_rate):.3f}{'' if self.is_complete else ', incomplete'}"
            f"{f', by {self.method}' if self.method else ''})"
        )

    def _repr_html_(self) -> str:
        title = f"<p>{html.escape(repr(self))}</p>"
        if min((x.shape[1] for x in jax.tree.leaves(self.draws)), default=0) < 4:
            return title
        columns = export.columns(self.variables(), _SHOWN + 1)
        if len(columns) > _SHOWN:
            title += f"<p>The first {_SHOWN} coordinates; <code>summary()</code> has all.</p>"
        shown = dict(list(columns.items())[:_SHOWN])
        return title + self.replace(draws=shown, periods=None).summary()._repr_html_()
