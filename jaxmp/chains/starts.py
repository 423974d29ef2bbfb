"""Where the chains begin."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, PRNGKeyArray

from jaxmp.adaptation import by_rounds, tuning
from jaxmp.chains import loop
from jaxmp.chains.loop import Chain, Job
from jaxmp.combinators.lookahead import Queue
from jaxmp.diagnostics.advice import list_flagged
from jaxmp.measures import noise
from jaxmp.moves.cloud import CloudSampler
from jaxmp.moves.protocol import Sampler, informed_step
from jaxmp.moves.roles import Work
from jaxmp.support import checks, compiled, freshness, host, trees
from jaxmp.support.trees import Position

_TRIES = 100  # prior draws for each chain, to find one with a density


def given_starts(
    sampler: Sampler, position: Any, positions: Any, num_chains: int
) -> tuple[Position | None, int]:
    """The user's starts on a leading axis, if any, and the number of chains."""
    if position is not None and positions is not None:
        raise ValueError("Give position, for all chains, or positions, one a chain, not both.")
    if position is not None:
        position = jax.tree.map(np.asarray, sampler.conform(position))
        checks.finite("position", position)
        return jax.tree.map(lambda x: np.repeat(x[None], num_chains, 0), position), num_chains
    if positions is None:
        return None, num_chains
    if isinstance(positions, list) and positions and not _is_list_valued(sampler):
        positions = _stack([sampler.conform(x) for x in positions])
    positions = trees.as_arrays("positions", positions, floating=False)
    checks.finite("positions", positions)
    lengths = {x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(positions)}
    if len(lengths) > 1 or 0 in lengths or num_chains not in (1, *lengths):
        raise ValueError(
            f"positions must have one start a chain on the first axis of every leaf, got shape "
            f"{trees.describe(positions)} for num_chains={num_chains}."
        )
    return positions, lengths.pop()


def _is_list_valued(sampler: Sampler) -> bool:
    return isinstance(jax.eval_shape(lambda: sampler.draw_start(jax.random.key(0))), list)


def _stack(starts: list[Position]) -> Position:
    if not all(trees.same_shapes(x, starts[0]) for x in starts):
        raise ValueError("positions, as a list, must hold one start a chain, all of one shape.")
    return jax.tree.map(lambda *xs: np.stack(xs), *starts)


def up_to_date(job: Job, positions: Position | None) -> Job:
    """`job`, such that no code compiled for an earlier state of its model is used."""

    def use(job: Job, positions: Position | None, state: Any) -> Any:
        key, sampler = jax.random.key(0), job.sampler
        position = _first_position(key, sampler, trees.take(positions, 0))
        shown = sampler.position_of(position)
        if state is None or not trees.same_shapes(state.position, shown):
            state = sampler.init(position, key)
        state, info = informed_step(sampler, key, state)
        return position, state, job.report(info), job.record(state.position, state.logdensity)

    # An ODE solver is slow to trace, and a cloud's `init` calls nothing that its step does not.
    state = None
    if isinstance(job.sampler.core, CloudSampler):
        state = _first_state.eval_shape(job.sampler, positions)
    return dataclasses.replace(job, stamp=freshness.stamp(use, job, positions, state))


@compiled.jit
def _first_state(sampler: Sampler, positions: Position | None) -> Any:
    key = jax.random.key(0)
    with jax.debug_key_reuse(False):
        return sampler.init(_first_position(key, sampler, trees.take(positions, 0)), key)


def _first_position(key: PRNGKeyArray, sampler: Sampler, given: Position | None) -> Position:
    position = sampler.draw_start(key) if given is None else given
    if position is None:
        raise ValueError("This sampler has no prior to start from: give position or positions.")
    return position


def plan_start(
    key: PRNGKeyArray, job: Job, positions: Position | None, num_chains: int, adapts: bool
) -> tuple[Lowered, Chain]:
    """What `start_chains` must compile, and zeros in the shapes that it will return."""
    lowered = _starter(job.is_quick).lower(
        key, job, positions, np.zeros(num_chains, np.int32), adapts
    )
    return lowered, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info[0])


def start_chains(
    key: PRNGKeyArray, job: Job, positions: Position | None, num_chains: int, adapts: bool
) -> tuple[Chain, Work]:
    """The chains at their starts, as NumPy arrays, and their cost. By default, at prior draws."""
    tries = np.zeros(num_chains, np.int32)
    while True:
        attempts = int(tries.max()) + 1
        chains, each = jax.tree.map(
            np.asarray, host.run(_starter(job.is_quick), key, job, positions, tries, adapts)
        )
        has_none = ~np.isfinite(chains.state.logdensity)
        if not has_none.any():
            return chains, Work(
                attempts * int(each.evaluations.sum()), attempts * int(each.rounds.max())
            )
        tries += has_none
        if positions is not None or tries.max() == _TRIES:
            where = "its start" if positions is not None else f"any of {_TRIES} prior draws"
            raise ValueError(
                f"Chain {list_flagged(has_none)} has no finite log density at {where}: give a "
                f"position inside the target's support.{host.last_rejection()}"
            )


@functools.cache
def _starter(is_quick: bool) -> compiled.jit:
    return (compiled.brief if is_quick else compiled.jit)(_start, static_argnames="adapts")


def _start(
    key: PRNGKeyArray, job: Job, positions: Position | None, tries: Array, adapts: bool
) -> tuple[Chain, Work]:
    sampler, amend = job.sampler, None
    if job.lookahead is not None:
        amend = functools.partial(by_rounds.with_rewards, rate=jnp.zeros(()), steps=1)

    def one(index: Array, position: Position | None, attempt: Array) -> tuple[Chain, Work]:
        chain = Chain(jax.random.key_data(noise.subkey(key, index)), None, None)
        position = _first_position(noise.subkey(chain.key(loop.START), attempt), sampler, position)
        state = sampler.init(position, chain.key(loop.INIT))
        tuners = (
            tuning.start_tuning(
                sampler, state, job.stamp, amend, adapt=job.adapt, num_chains=len(tries)
            )
            if adapts
            else None
        )
        ahead = None
        if job.lookahead is not None:  # with others, a chain needs room to get ahead of them
            queue = Queue.empty(job.lookahead * (1 if len(tries) == 1 else 3), state)
            ahead = by_rounds.Ahead(queue, jnp.int32(0), jnp.int32(0))
        return Chain(chain.key_data, state, tuners, ahead), sampler.start_work(state)

    return jax.vmap(one)(jnp.arange(len(tries)), positions, tries)
