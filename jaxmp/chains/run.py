"""A run under way: its chains, its draws and its averages, advanced a piece at a time."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.adaptation import sharing, tuning
from jaxmp.chains import loop
from jaxmp.chains.executor import Engine
from jaxmp.chains.loop import Chain, Cost, Job
from jaxmp.combinators import tempering
from jaxmp.diagnostics.averages import Averages
from jaxmp.diagnostics.batch_means import Batches
from jaxmp.diagnostics.monitor import Monitor
from jaxmp.moves.roles import Work
from jaxmp.results import export
from jaxmp.results.result import Result
from jaxmp.support import compiled, memory, trees

_ENOUGH_DRAWS = 2048  # of a chain, to tell a low effective sample size from a fair one


@dataclasses.dataclass(frozen=True)
class Run:
    """Each piece gives a new run, so any error leaves the last one sound.

    Attributes:
        num_steps: the most after warm-up.
        done: the steps taken, warm-up included.
        records: room for all the draws, which the pieces share and fill in turn.
        monitor: None if the stored draws are enough for the checks.
        work: the evaluations and the rounds of each chain.
        spent: what came before the chains, such as the fit of a reference.
    """

    engine: Engine
    chains: Chain
    num_warmup: int
    num_steps: int
    done: int
    records: PyTree
    averages: Averages
    monitor: Monitor | None
    work: np.ndarray
    spent: Work

    @classmethod
    def blank(
        cls,
        engine: Engine,
        chains: Chain,
        num_warmup: int,
        num_steps: int,
        spent: Work,
        *,
        may_stop_early: bool,
    ) -> "Run":
        job, num_chains, monitor = engine.job, len(chains.key_data), None
        if job.needs_monitor(engine.record):
            columns = trees.size(chains.state.position) // num_chains + 1
            monitor = Monitor.empty(num_chains, columns, 1 if may_stop_early else num_steps)
        shapes = engine.record | {"stats": _step_stats(engine) | engine.record["stats"]}
        rows = (num_chains, num_steps * engine.jumps // job.thin)
        _check_memory(trees.nbytes(shapes) * rows[0] * rows[1])
        records = jax.tree.map(lambda x: np.empty(rows + x.shape, x.dtype), shapes)
        averages, work = Averages.empty(engine.report, num_chains), np.zeros((2, num_chains), int)
        return cls(
            engine, chains, num_warmup, num_steps, 0, records, averages, monitor, work, spent
        )

    def replace(self, **fields: Any) -> "Run":
        return dataclasses.replace(self, **fields)

    @property
    def total(self) -> int:
        return self.num_warmup + self.num_steps

    @property
    def steps(self) -> int:
        """Those taken after warm-up."""
        return max(self.done - self.num_warmup, 0)

    @property
    def num_kept(self) -> int:
        return self._kept_after(self.steps)

    def _kept_after(self, steps: int) -> int:
        return steps * self.engine.jumps // self.engine.job.thin

    def advance(self, most_steps: int, room: float = math.inf) -> "Run":
        """`room` is the most evaluations that warm-up may spend between its steps."""
        n = min(most_steps, self.engine.room(self.chains), self.total - self.done)
        if self.done < self.num_warmup:
            return self._warm_up(n, room)
        return self._draw(n if self.monitor is None else min(n, self.monitor.room()))

    def hurried(self) -> "Run":
        """Before the last step of warm-up, which settles what has been learnt."""
        last, ahead = self.num_warmup - 1, self.chains.ahead
        if ahead is not None:
            queue = ahead.queue._replace(known=0 * ahead.queue.known)
            ahead = ahead._replace(queue=queue, steps=np.maximum(ahead.steps, last))
        return self.replace(done=last, chains=self.chains._replace(ahead=ahead))

    def reporting(self, names: Any) -> "Run":
        """A blank run with only these statistics, as a checkpoint of an earlier release has."""
        report, stats = self.engine.report, self.records["stats"]
        dropped = report["statistics"].keys() - names
        report = report | {"statistics": _without(report["statistics"], dropped)}
        return self.replace(
            records=self.records | {"stats": _without(stats, dropped)},
            averages=Averages.empty(report, self.work.shape[1]),
        )

    def counted(self, cost: Cost, num_steps: int) -> "Run":
        each, more = (np.array(x, np.int64) for x in cost)
        return self.replace(work=self.work + num_steps * each + more)

    def _warm_up(self, n: int, room: float) -> "Run":
        run, call, chains = self, self.engine.run, self.chains
        probes = tuning.probes(chains.tuners, self.num_warmup)
        shares = sharing.steps(chains.tuners, self.num_warmup)
        limit = min(t for t in (*probes, *shares, self.num_warmup) if t > self.done)
        n = min(n, limit - self.done)
        if self.done in probes:
            chains, cost = call(loop.probe, chains, self.done)
            run = run.counted(cost, 1)
        if chains.tuners is None or self.engine.job.is_short:
            chains, cost, *_ = call(
                loop.draw, chains, self.done, n, loop.WARMUP, 0, self.num_warmup
            )
        else:
            chains, cost = call(loop.tune, chains, self.done, n, self.num_warmup, limit)
        if self.done + n in shares:
            chains, work = self.engine.share(chains, self.done + n, self.num_warmup, room)
            run = run.replace(work=run.work + np.outer(work, np.arange(run.work.shape[1]) == 0))
        return run.counted(cost, n).replace(chains=chains, done=self.done + n)

    def _draw(self, n: int) -> "Run":
        first, jumps, thin = self.steps, self.engine.jumps, self.engine.job.thin
        chains, cost, reports, records, sums = self.engine.run(
            loop.draw, self.chains, first, n, loop.SAMPLING, first * jumps % thin, self.num_steps
        )
        begin, end = self._kept_after(first), self._kept_after(first + n)
        steps: Any = np.s_[:n]
        if (thin, jumps) != (1, 1):
            steps = (np.arange(begin + 1, end + 1) * thin - 1) // jumps - first
        reports["statistics"] = {k: reports["statistics"][k] for k in self.averages.statistics}
        for name in self.records["stats"].keys() - records["stats"].keys():
            records["stats"][name] = reports["statistics"][name][:, steps]
        for store, new in zip(*map(jax.tree.leaves, (self.records, records)), strict=True):
            store[:, begin:end] = new[:, : end - begin]
        return self.counted(cost, n).replace(
            chains=chains._replace(tuners=self.chains.tuners),
            done=self.done + n,
            averages=self.averages.after(reports, n),
            monitor=None if self.monitor is None else self.monitor.after(sums, n),
        )

    def kept(self) -> PyTree:
        """The draws so far, and their statistics."""
        return trees.take(self.records, np.s_[:, : self.num_kept])

    def batches(self) -> Batches:
        """Of the coordinates, and then of the log density."""
        if self.monitor is not None:
            return self.monitor.batches()
        kept = trees.take(self.kept(), np.s_[:, :: max(1, self.num_kept // _ENOUGH_DRAWS)])
        density = kept["stats"].get("loglikelihood", kept["stats"].get("lp"))
        return Batches.of_draws((kept["draws"], density))._replace(length=self.steps)

    def summary(self) -> dict[str, Any]:
        """The fields of the `Result`, less the draws and their statistics."""
        job, (means, errors) = self.engine.job, self.averages.results()
        has_positions = job.stores and job.keep is None
        if "log_evidence" in means["statistics"]:
            means["statistics"]["log_evidence"] += tempering.log_normaliser(job.sampler)
        return {
            "estimate": means["estimate"],
            "estimate_error": errors["estimate"],
            "means": means["statistics"],
            "errors": errors["statistics"],
            "parameters": jax.tree.map(np.asarray, compiled.brief(_parameters)(job, self.chains)),
            "state": self.chains.state,
            "has_positions": np.bool_(has_positions),
            "periods": export.periods(job.sampler.white_prior) if has_positions else None,
        }

    def counts(self) -> dict[str, Any]:
        """Chains could run side by side, so they take the rounds of the slowest."""
        return {
            "num_evaluations": int(self.work[0].sum() + self.spent.evaluations),
            "num_rounds": int(self.work[1].max() + self.spent.rounds),
        }

    def result(self, *, is_complete: bool) -> Result:
        fields = self.kept() | self.summary() | self.counts()
        return Result(**fields, num_steps=self.steps, is_complete=is_complete)

    def sampler(self) -> Any:
        """The sampler, as warm-up has tuned it for the first chain."""
        job, chain = self.engine.job, trees.take(self.chains, 0)
        return job.sampler if chain.tuners is None else compiled.brief(Job.frozen)(job, chain)


def _without(values: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: x for name, x in values.items() if name not in names}


def _step_stats(engine: Engine) -> dict[str, Any]:
    """The shapes of the statistics that are stored beside each draw."""
    statistics = engine.report["statistics"] if engine.job.stores else {}
    return {k: x for k, x in statistics.items() if not x.shape and not k.startswith("log_")}


def _parameters(job: Job, chains: Chain) -> PyTree:
    return jax.vmap(lambda chain: job.frozen(chain).parameters(chain.state))(chains)


def _check_memory(nbytes: int) -> None:
    if nbytes > 0.9 * (limit := memory.host_limit()):
        raise ValueError(
            f"The draws would take {nbytes / 2**30:.1f} GiB of the {limit / 2**30:.1f} GiB "
            "of memory here: raise thin, or store less of each position with keep."
        )
