"""The checkpoint of an emulator: every run, appended, and the small state of each stage."""

from typing import Any

import jax
import numpy as np

from jaxmp.chains.checkpoints import fingerprint
from jaxmp.chains.checkpoints.saver import Contents, Saver
from jaxmp.fitting.emulation import expansion
from jaxmp.fitting.emulation.annealing import Cloud
from jaxmp.fitting.emulation.archive import BATCH, Archive
from jaxmp.fitting.emulation.references import Reference
from jaxmp.fitting.emulation.regression import Kernel, Regression
from jaxmp.fitting.emulation.state import Chains, HeldOut, Learning
from jaxmp.fitting.emulation.surrogate import Code, Surrogate
from jaxmp.fitting.emulation.training import Trained
from jaxmp.support import trees

FORMAT, VERSION = "jaxmp emulator", 2
_STORED = Chains, Cloud, Code, Reference, HeldOut, Kernel, Learning, Regression, Surrogate, Trained
_CLASSES: dict[str, Any] = {kind._fields[0]: kind for kind in _STORED}
_MOST_SHOWN = 2**20  # bytes, which each save writes again
_COUNTS = ("num_given", "num_rounds", "num_failures", "num_checks", "num_explored")


class Store:
    """What the stages of one call have reached, and the folder that holds it, if there is one."""

    def __init__(self, archive: Archive, seed: list[int], saver: Saver | None) -> None:
        self.archive, self.seed, self.saver = archive, seed, saver
        self.stages: dict[str, Any] = {"learning": Learning(), "chains": None}
        self._identity = {} if saver is None else _identify(archive, seed)

    def contents(self, **stages: Any) -> Contents:
        self.stages |= stages
        archive = self.archive
        facts = {"identity": self._identity} | {name: getattr(archive, name) for name in _COUNTS}
        facts["has_bounded_inputs"] = archive.space.is_bounded is not None
        records = [x[None] for x in jax.tree.leaves(archive.rows)]
        arrays = {"stages": jax.tree.map(np.asarray, self.stages)}
        if (places := self._latest()).size:  # for `load`, which has no model
            arrays["shown"] = {"draws": trees.take(archive.rows.parameters, places)}
        return Contents(facts, arrays, records, len(archive))

    def _latest(self) -> np.ndarray:
        """The runs that are nearest to being draws of the posterior."""
        chains, held_out = self.stages["chains"], self.stages["learning"].held_out
        places = np.zeros(0, int) if held_out is None else held_out.places
        places = chains.places.T.ravel() if chains is not None and chains.places.size else places
        return places[-max(1, _MOST_SHOWN // trees.nbytes(self.archive.space.prior.shapes)) :]

    def resume(self, may_run: bool) -> None:
        """Read the folder, unless it is of another problem. One run tests the simulator."""
        if self.saver is None or not (folder := self.saver.folder).has_head():
            return
        archive, (facts, stored) = self.archive, folder.read_head()

        def other(what: str, reuse: bool = True) -> Exception:
            cure = " Its emulator's runs can go there, as runs=." if reuse else ""
            return folder.error(
                f"is from a run that differs in {what}: restore that, or give a new folder.{cure}"
            )

        before, now = facts["identity"], self._identity
        for name in ("the shapes or the precision", "the key", "the prior"):
            if not fingerprint.agree(before[name], now[name], roundings=1000):
                raise other(name)
        count = facts["num_draws"]
        tables = jax.tree.leaves(archive.tables)
        folder.read_draws(facts, [table.grow(count)[None] for table in tables])
        # Version 1 made no checks, and left the prior after a round, or at once with given runs.
        facts = {
            "num_checks": 0,
            "num_explored": min(count, BATCH) * (not facts["num_given"]),
        } | facts
        for name in _COUNTS:
            setattr(archive, name, facts[name])
        if not facts.get("has_bounded_inputs"):
            archive.space = trees.replace(archive.space, is_bounded=None)

        likeliest = np.argsort(-archive.rows.loglikelihoods)[:BATCH]
        if count:
            q, outputs, _, values = trees.take(archive.rows, likeliest)
            is_same = fingerprint.same_constants(before["the data"], now["the data"])
            if not fingerprint.same_values(values, archive.loglikelihoods(q, outputs), is_same):
                raise other("the data or the noise")
        if count and may_run and archive.num_evaluations:
            q = trees.take(q, np.s_[:1])
            again = archive.loglikelihoods(q, archive.simulate(q))
            if not fingerprint.same_values(values[:1], again, True):
                raise other("what the simulator returns", reuse=False)
        self.stages = {name: _rebuilt(x) for name, x in stored["stages"].items()}


def _identify(archive: Archive, seed: list[int]) -> dict[str, Any]:
    space, rows = archive.space, archive.rows
    point = jax.jit(lambda z: space.prior.point(z))
    points = [point(expansion.somewhere(space.prior, i)) for i in range(2)]
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows[:2])
    return {
        "the shapes or the precision": str(
            [(x.shape[1:], x.dtype.name) for x in jax.tree.leaves(rows)]
        ),
        "the key": str(seed),
        "the prior": fingerprint.digest(points),
        "the data": fingerprint.constants(space.loglikelihood, *row),
    }


def _rebuilt(node: Any) -> Any:
    """Stored arrays in their classes, which are known by their first field."""
    if isinstance(node, tuple):
        return _CLASSES[node._fields[0]](*map(_rebuilt, node))  # type: ignore[attr-defined]
    return node.item() if node is not None and node.ndim == 0 else node
