"""A run under way: its chains, its draws and its averages, advanced a piece at a time."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.chains import loop
from jaxmp.chains.averages import Averages
from jaxmp.chains.lanes import Engine
from jaxmp.chains.loop import Chain, Job
from jaxmp.chains.result import Result
from jaxmp.support import memory, trees


class Run:
    """Attributes change only once a piece has come back whole, so any error leaves them sound."""

    def __init__(self, engine: Engine, chains: Chain, num_warmup: int, num_steps: int) -> None:
        self.engine, self.chains = engine, chains
        self.num_warmup, self.num_steps, self.done = num_warmup, num_steps, 0
        num_chains = len(chains.key_data)
        self.averages = Averages(engine.report, num_chains)
        statistics = engine.report["statistics"] if engine.job.stores else {}
        self._step_stats = {
            name: x for name, x in statistics.items() if not x.shape and not name.startswith("log_")
        }
        shapes = engine.record | {"stats": self._step_stats | engine.record["stats"]}
        rows = (num_chains, self._kept_after(num_steps))
        _check_memory(trees.nbytes(shapes) * rows[0] * rows[1])
        self.records = jax.tree.map(lambda x: np.empty(rows + x.shape, x.dtype), shapes)

    def _kept_after(self, steps: int) -> int:
        return steps * self.engine.jumps // self.engine.job.thin

    @property
    def total(self) -> int:
        return self.num_warmup + self.num_steps

    @property
    def num_kept(self) -> int:
        return self._kept_after(max(self.done - self.num_warmup, 0))

    def advance(self, most_steps: int) -> int:
        """Take up to `most_steps` steps, and say how many."""
        engine, is_warm = self.engine, self.done >= self.num_warmup
        end = self.total if is_warm else self.num_warmup
        n = min(most_steps, engine.job.capacity, end - self.done)
        if is_warm:
            self._draw(n)
        elif self.chains.tuners is None:
            self.chains = engine.run(loop.draw, self.chains, self.done, n, loop.WARMUP, 0)[0]
        else:
            self.chains = engine.run(loop.tune, self.chains, self.done, n, self.num_warmup)
        self.done += n
        return n

    def _draw(self, n: int) -> None:
        first, jumps, thin = self.done - self.num_warmup, self.engine.jumps, self.engine.job.thin
        self.chains, reports, records = self.engine.run(
            loop.draw, self.chains, first, n, loop.SAMPLING, first * jumps % thin
        )
        begin, end = self._kept_after(first), self._kept_after(first + n)
        steps = (np.arange(begin + 1, end + 1) * thin - 1) // jumps - first
        records["stats"] |= {
            name: reports["statistics"][name][:, steps] for name in self._step_stats
        }
        for store, new in zip(*map(jax.tree.leaves, (self.records, records)), strict=True):
            store[:, begin:end] = new[:, : end - begin]
        self.averages.add(reports, n)

    def summary(self) -> dict[str, Any]:
        """The fields of the `Result`, less the draws and their statistics."""
        means, errors = self.averages.results()
        return {
            "estimate": means["estimate"],
            "estimate_error": errors["estimate"],
            "means": means["statistics"],
            "errors": errors["statistics"],
            "parameters": jax.tree.map(np.asarray, _parameters(self.engine.job, self.chains)),
            "state": self.chains.state,
            "has_positions": np.bool_(self.engine.job.stores and self.engine.job.keep is None),
        }

    def result(self) -> Result:
        return Result(
            **trees.take(self.records, np.s_[:, : self.num_kept]),
            **self.summary(),
            num_steps=self.averages.count,
            is_complete=self.done == self.total,
        )


@jax.jit
def _parameters(job: Job, chains: Chain) -> PyTree:
    return jax.vmap(lambda chain: job.frozen(chain).parameters(chain.state))(chains)


def _check_memory(nbytes: int) -> None:
    if nbytes > 0.9 * (limit := memory.host_limit()):
        raise ValueError(
            f"The draws would take {nbytes / 2**30:.1f} GiB of the {limit / 2**30:.1f} GiB "
            "of memory here: raise thin, or store less of each position with keep."
        )
