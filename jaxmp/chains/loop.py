"""The compiled loops of one chain.

Each takes a traced number of steps and writes to buffers of a fixed size, so one compilation
serves every length of run, and where a run is cut into pieces changes no bit of it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.chains.warmup import tuning
from jaxmp.measures import noise
from jaxmp.moves import protocol
from jaxmp.moves.protocol import Sampler
from jaxmp.support import accelerator, host, trees
from jaxmp.support.trees import Position, Scalar

# The uses of a chain's key.
START, INIT, WARMUP, SAMPLING = range(4)


class Chain(NamedTuple):
    """All that one chain carries from step to step."""

    key_data: Array
    state: Any
    tuners: PyTree  # None unless it adapts

    def key(self, use: Any) -> PRNGKeyArray:
        return noise.subkey(jax.random.wrap_key_data(self.key_data, impl="threefry2x32"), use)


class Job(eqx.Module):
    """What every chain of a run is to do."""

    sampler: Sampler
    keep: Callable[[Position], PyTree] | None
    stores: bool = eqx.field(static=True)
    thin: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)  # the most steps in one call

    def frozen(self, chain: Chain) -> Sampler:
        if chain.tuners is None:
            return self.sampler
        return self.sampler.tuned(tuning.settled(chain.tuners))

    def record(self, position: Position, logdensity: Scalar) -> dict[str, PyTree]:
        """What is stored of one draw."""
        if not self.stores:
            return {"draws": None, "stats": {}}
        kept = position
        if self.keep is not None and (kept := self.keep(position)) is not None:
            kept = trees.as_arrays("keep's value", kept, floating=False)
        return {"draws": kept, "stats": self.sampler.densities(position, logdensity)}

    def report(self, info: Any) -> dict[str, PyTree]:
        """What is averaged of one step."""
        statistics = self.sampler.statistics(info) | {"is_accepted": info.is_accepted}
        return {"statistics": statistics, "estimate": info.estimate}


def _step_keys(key: PRNGKeyArray, first: Array, count: int) -> PRNGKeyArray:
    return jax.vmap(lambda t: noise.subkey(key, t))(first + jnp.arange(count, dtype=jnp.int32))


def tune(job: Job, chain: Chain, first: Array, num_steps: Array, num_warmup: Array) -> Chain:
    """Warm-up steps `first`, `first` + 1, …."""
    keys = _step_keys(chain.key(WARMUP), first, job.capacity)

    def step(i: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        return tuning.tuning_step(keys[i], job.sampler, *carry, first + i, num_warmup)

    return Chain(chain.key_data, *accelerator.repeat(step, num_steps, job.capacity, chain[1:]))


def draw(
    job: Job, chain: Chain, first: Array, num_steps: Array, use: Array, phase: Array
) -> tuple[Chain, PyTree, PyTree]:
    """Steps with a frozen sampler. Returns the chain, its reports and its thinned records.

    `phase` counts the draws since the last one kept.
    """
    sampler, thin = job.frozen(chain), job.thin
    keys = _step_keys(chain.key(use), first, job.capacity)
    report, record, jumps = shapes(job, chain.state)
    num_slots = job.capacity * jumps // thin + 2

    def write(buffers: PyTree, values: PyTree, slot: Array) -> PyTree:
        put = lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, slot, 0)  # noqa: E731
        return jax.tree.map(put, buffers, trees.cast(values, buffers))

    def step(i: Array, carry: tuple[Any, PyTree, PyTree]) -> tuple[Any, PyTree, PyTree]:
        state, reports, records = carry
        state, info = protocol.step(sampler, keys[i], state)
        if jumps > 1:
            count = phase + i * jumps + jnp.arange(1, jumps + 1)
            slots = jnp.where(count % thin == 0, count // thin - 1, num_slots)
            new = jax.vmap(job.record)(info.draws, info.draw_logdensities)
            records = jax.tree.map(lambda xs, x: xs.at[slots].set(x, mode="drop"), records, new)
        elif thin > 1:  # a slot is overwritten until its last step, the one to keep
            is_kept = (phase + i + 1) % thin == 0
            make = functools.partial(job.record, state.position, state.logdensity)
            if accelerator.is_default():  # where the host would wait for a branch
                with host.only_where(is_kept):
                    new = make()
            else:
                new = jax.lax.cond(is_kept, make, lambda: trees.zeros(record))
            records = write(records, new, (phase + i) // thin)
        else:
            records = write(records, job.record(state.position, state.logdensity), i)
        return state, write(reports, job.report(info), i), records

    empty = (chain.state, trees.zeros(report, job.capacity), trees.zeros(record, num_slots))
    state, reports, records = accelerator.repeat(step, num_steps, job.capacity, empty)
    return chain._replace(state=state), reports, records


def shapes(job: Job, state: Any) -> tuple[PyTree, PyTree, int]:
    """The shapes of one step's report and of one draw's record, and the draws in a step."""

    def one(job: Job, state: Any) -> Any:
        state, info = protocol.step(job.sampler, jax.random.key(0), state)
        return (
            job.report(info),
            job.record(state.position, state.logdensity),
            info.draw_logdensities,
        )

    report, record, draws = jax.eval_shape(one, job, state)
    return report, record, 1 if draws is None else draws.shape[0]
