"""The step that the samplers share: propose a cloud, weigh it, select from it."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.measures import noise
from jaxmp.moves.options import Options
from jaxmp.moves.proposing import Cloud
from jaxmp.moves.protocol import Heat, Info, State, Temperable
from jaxmp.moves.roles import Work
from jaxmp.moves.selection import Jumps, jump, usable
from jaxmp.moves.weighing import Weighed, evaluate, weigh
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position


def select(
    key: PRNGKeyArray, options: Options, cloud: Weighed, index: Any, *, offered: bool
) -> tuple[Any, Info, Jumps]:
    """Move 3 and its report. `index` and `offered` are as in `Cloud`."""
    size = cloud.log_weights.size
    by_point = cloud.log_weights if isinstance(index, int) else jnp.roll(cloud.log_weights, index)
    rule = options.selection
    if isinstance(index, int) and options.num_jumps > 1:
        # Algorithm 3.1 needs the current point's label to be uniform, and here it is always 0.
        rule = rule.relabelled(noise.index_below(key, -2 * options.num_jumps - 2, size))
    jumps = jump(key, rule, by_point, index, options.num_jumps)
    slots = jumps.indices if isinstance(index, int) else (jumps.indices - index) % size
    draws = jax.vmap(cloud.states)(slots) if options.num_jumps > 1 else None
    estimate = None
    if cloud.average is not None:
        here = options.observe(cloud.states(jnp.int32(0)).position)
        share = jnp.log1p(-jumps.first_rate) if offered else cloud.log_weights[0]
        estimate = cloud.average.add(share[None], trees.take(here, None)).mean(here)
    info = Info(
        is_accepted=jumps.is_accepted,
        acceptance_rate=jumps.acceptance_rate,
        num_nonfinite=cloud.num_nonfinite,
        tuning_rate=jumps.first_rate,
        draws=None if draws is None else draws.position,
        draw_logdensities=None if draws is None else draws.logdensity,
        estimate=estimate,
    )
    return cloud.states(slots[0]) if draws is None else trees.take(draws, -1), info, jumps


class CloudSampler(Temperable):
    """A sampler that is defined by its `cloud`."""

    logdensity_fn: LogDensity
    options: Options

    @abc.abstractmethod
    def cloud(self, key: PRNGKeyArray, state: Any) -> Cloud:
        """Move 1. It may use the rows 0, …, p + 1 of the key."""

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> Any:
        position = self.conform(position)
        return State(position, usable(evaluate(self.logdensity_fn, position)))

    def observe(self, position: Position) -> PyTree:
        return self.options.observe(position)

    def has_one_plain_proposal(self) -> bool:
        """Whether a step either stays or goes to one point, and leaves nothing else behind."""
        return self.options.num_proposals == self.options.num_jumps == 1

    def for_rounds(self) -> "CloudSampler":
        """Under look-ahead, what to use in place of this sampler as warm-up has tuned it."""
        return self

    def work(self, info: Any) -> Work:
        return Work(self.options.num_proposals, 1)

    def tempered_step(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[Any, Info]:
        return self.move(checks.key(key), state, heat)[:2]

    def move(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[State, Info, Jumps]:
        cloud = self.cloud(key, state)
        weighed = weigh(self.logdensity_fn, self.options, cloud, State(*state[:2]), heat)
        return select(key, self.options, weighed, cloud.index, offered=cloud.offers is not None)
