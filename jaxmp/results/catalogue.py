"""What `infer_each` returns."""

import dataclasses
import operator
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxmp.results.result import Result
from jaxmp.support import storage

# Files hold a status as its place here. So 0, which a new file holds, is a set that is not done.
STATUSES = ("interrupted", "converged", "gave up", "doubtful", "invalid", "failed")
FIGURES = ("ess", "r_hat", "log_evidence", "log_evidence_error", "num_evaluations", "rounds")
STATISTICS = ("mean", "sd", "5%", "50%", "95%", "ess_bulk", "r_hat")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Catalogue:
    """The posteriors of many data sets. `results[i]` is the `Result` of the set at place i.

    Attributes:
        index: the sets' labels, as a pandas Index.
        arrays: all that is known of the sets, which are on the first axis of each.
        about: the names of the `scalars` and of the `variables`, and the draws' `structure`.
        warnings: those that the call issued.
    """

    index: Any
    arrays: dict[str, np.ndarray]
    about: dict[str, Any]
    warnings: tuple[str, ...] = ()

    @property
    def table(self) -> Any:
        """A DataFrame with a row for each set: whether it `converged`, its `status`, and more."""
        import pandas

        status = np.array(STATUSES, object)[self.arrays["status"]]
        figures = {name: np.array(self.arrays[name]) for name in FIGURES}
        columns = {"converged": status == "converged", "status": status} | figures
        return pandas.DataFrame(columns, self.index)

    @property
    def draws(self) -> PyTree:
        """What was kept, shaped (set, chain, draw, ...)."""
        leaves = {f"a{i}": self.arrays[f"draws{i}"] for i in range(len(self.about["variables"]))}
        return storage.decode(self.about["structure"], leaves)

    def summary(self) -> Any:
        """A DataFrame with a row for each set and scalar. It needs no draws.

        So `summary()["mean"].unstack()` has a column for each scalar.
        """
        import pandas

        scalars, sets = self.about["scalars"], self.index.repeat(len(self.about["scalars"]))
        levels = [sets.get_level_values(i) for i in range(sets.nlevels)]
        names = pandas.Categorical.from_codes(np.arange(len(sets)) % len(scalars), scalars)
        index = pandas.MultiIndex.from_arrays([*levels, names], names=[*sets.names, "scalar"])
        return pandas.DataFrame(
            np.array(self.arrays["summary"]).reshape(len(index), -1), index, list(STATISTICS)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `jaxmp.load` and xarray open."""
        from jaxmp.results import catalogue_files

        catalogue_files.write(path, self)

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, place: int) -> Result:
        if not hasattr(place, "__index__"):
            raise TypeError(
                f"A set is chosen by its place, got {place!r}. For a label, take "
                "results[results.index.get_loc(label)]."
            )
        own = {name: np.array(x[operator.index(place)]) for name, x in self.arrays.items()}
        status, rates = STATUSES[own["status"]], {"acceptance_rate": own["acceptance_rate"]}
        length = 0 if np.isnan(own["ess"]) else self.about["length"]
        names = range(len(self.about["variables"]))
        leaves = {f"a{i}": own[f"draws{i}"][:, :length] for i in names}
        draws, errors = (
            storage.decode(self.about["structure"], leaves),
            {"acceptance_rate": np.nan * own["acceptance_rate"]},
        )
        advice = f"This set has not converged: its status is {status!r}."
        note = (
            "the set has no draws, or its prior is flat" if np.isnan(own["log_evidence"]) else None
        )
        periods: Any = {
            name: tuple(map(np.asarray, x)) for name, x in self.about["periods"].items()
        }
        return Result(
            *(draws, {}, None, None, rates, errors, {}, None, length, status != "interrupted"),
            has_positions=self.about["has_positions"],
            num_evaluations=int(own["num_evaluations"]),
            method="infer_each",
            warnings=() if status == "converged" else (advice,),
            evidence=(float(own["log_evidence"]), float(own["log_evidence_error"])),
            evidence_note=note,
            dims=self.about["dims"],
            periods=periods or None,
            status=status,
            ess=float(own["ess"]),
        )

    def __repr__(self) -> str:
        counts = np.bincount(self.arrays["status"], minlength=len(STATUSES))
        parts = (f"{n:,} {status}" for status, n in zip(STATUSES, counts, strict=True) if n)
        return f"Catalogue({len(self):,} sets: {', '.join(parts)})"
