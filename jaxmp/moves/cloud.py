"""The step that the samplers share: propose a cloud, weigh it, select from it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxmp.moves import weighing
from jaxmp.moves.options import Options
from jaxmp.moves.protocol import Heat, Info, State, Temperable
from jaxmp.moves.selection import Jumps, jump, usable
from jaxmp.moves.weighing import Average
from jaxmp.support import checks, hints, host, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class Cloud(NamedTuple):
    """The points 0, …, p of one step, as a recipe: they need never all be in memory.

    Attributes:
        propose: point j, for any j but `index`. It may use row j of the step's key.
        log_factor: what to add to the log density of point j to get its log weight.
        index: which point is the current one.
        offers: given only if the weights do not say which point of the cloud the chain is at,
            as in Algorithm 2.1 without Barker's condition. Estimates then average over the
            next state, which the Metropolis rule offers with these probabilities.
        footprint: how many numbers it takes to weigh one point, if more than its own.
    """

    propose: Callable[[Int[Array, ""]], Position]
    log_factor: Callable[[Int[Array, ""], Position], Scalar] | None = None
    index: Any = 0
    offers: Array | None = None
    footprint: int = 0


class Weighed(NamedTuple):
    """A cloud with its weights. Slot s holds point (index + s) mod (p + 1)."""

    states: Callable[[Int[Array, ""]], Any]  # the state at a slot
    log_weights: Array
    num_nonfinite: Array
    average: Average | None  # over the slots 1, …, p


def shared(center: Position) -> Position:
    """A cloud's centre, computed once for all proposals and in one loop for all its leaves."""
    return trees.cast(trees.unravel(hints.once(trees.ravel(center)), center), center)


def evaluate(logdensity_fn: LogDensity, position: Position) -> Scalar:
    """The user's density, checked to be one real number."""
    with checks.written_in_jax("The log density"):
        value = logdensity_fn(position)
    if not isinstance(value, int | float) and getattr(value, "shape", None) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"The log density must return one number, got {got}: sum its terms.")
    if jnp.iscomplexobj(value):
        raise TypeError("The log density must be real: take its real part.")
    return jnp.asarray(value, jnp.promote_types(jnp.result_type(value), jnp.float32))


def observe(options: Options, position: Position) -> PyTree:
    if options.observable is None:
        return None
    return trees.as_arrays("observable's value", options.observable(position))


def select(
    key: PRNGKeyArray, options: Options, cloud: Weighed, index: Any, *, offered: bool
) -> tuple[Any, Info, Jumps]:
    """Move 3 and its report. `index` and `offered` are as in `Cloud`."""
    size = cloud.log_weights.size
    by_point = cloud.log_weights if isinstance(index, int) else jnp.roll(cloud.log_weights, index)
    jumps = jump(key, options.selection, by_point, index, options.num_jumps)
    slots = jumps.indices if isinstance(index, int) else (jumps.indices - index) % size
    draws = jax.vmap(cloud.states)(slots) if options.num_jumps > 1 else None
    estimate = None
    if cloud.average is not None:
        here = observe(options, cloud.states(jnp.int32(0)).position)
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


def log_shares(log_weights: Array, own: Scalar, offers: Array | None) -> Array:
    """The proposals' weights in the estimate: their own, or the chance of going there."""
    if offers is None:
        return log_weights
    accept = jnp.where(log_weights > -jnp.inf, jnp.minimum(log_weights - own, 0), -jnp.inf)
    return accept + jnp.log(offers).astype(accept.dtype)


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
        return observe(self.options, position)

    def tempered_step(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[Any, Info]:
        return self.move(checks.key(key), state, heat)[:2]

    def move(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[State, Info, Jumps]:
        cloud = self.cloud(key, state)
        weighed = self._weigh(cloud, State(state.position, state.logdensity), heat)
        return select(key, self.options, weighed, cloud.index, offered=cloud.offers is not None)

    def _weigh(self, cloud: Cloud, state: State, heat: Heat | None) -> Weighed:
        options, p, dtype = self.options, self.options.num_proposals, state.logdensity.dtype

        def label(slot: Array) -> Array:
            return slot if isinstance(cloud.index, int) else (cloud.index + slot) % (p + 1)

        def point(slot: Array) -> Position:
            return trees.cast(cloud.propose(label(slot)), state.position)

        def log_weight(slot: Array, x: Position, logdensity: Scalar) -> Scalar:
            tempered = logdensity if heat is None else heat(usable(logdensity), x)
            if cloud.log_factor is None:
                return tempered
            return tempered + jnp.asarray(cloud.log_factor(label(slot), x), dtype)

        own = usable(log_weight(jnp.int32(0), *state))

        def weigh(average: Average | None, slots: Array) -> tuple[Average | None, Any, Position]:
            is_real, slots = slots <= p, jnp.minimum(slots, p)
            points = jax.vmap(point)(slots)
            values = jax.vmap(lambda x: evaluate(self.logdensity_fn, x))(points).astype(dtype)
            log_weights = jax.vmap(log_weight)(slots, points, values)
            if average is not None:
                offers = None if cloud.offers is None else cloud.offers[slots]
                shares = jnp.where(is_real, log_shares(usable(log_weights), own, offers), -jnp.inf)
                average = average.add(shares, jax.vmap(lambda x: observe(options, x))(points))
            is_plain = heat is None and cloud.log_factor is None
            return average, ((values,) if is_plain else (values, log_weights)), points

        average = None
        if options.observable is not None:
            average = Average.empty(jax.eval_shape(lambda: self.observe(state.position)), dtype)
        batch_size = self._batch_size(cloud, state.position)
        if batch_size >= p and options.mesh is None:
            average, scalars, points = weigh(average, jnp.arange(1, p + 1, dtype=jnp.int32))
            fetch = lambda slot: trees.take(points, slot - 1)  # noqa: E731
        else:  # only weights are kept, and the winner is made again
            average, scalars = weighing.weigh_in_batches(
                lambda *args: weigh(*args)[:2], average, p, batch_size, options.mesh
            )
            fetch = point
        values, log_weights = scalars[0], scalars[-1]

        def states(slot: Array) -> State:
            proposal = jnp.maximum(slot, 1)
            there = State(fetch(proposal), usable(values[proposal - 1]))
            return trees.where(slot == 0, state, there)

        is_sound = (values < jnp.inf) & (log_weights < jnp.inf)
        num_nonfinite = jnp.where(is_sound, 0.0, 1.0).sum().astype(jnp.int32)  # floats sum faster
        # Left in the loop that selects, the join would keep that loop from being vectorised.
        log_weights = hints.settle(hints.concatenate(own[None], usable(log_weights)))
        return Weighed(states, log_weights, num_nonfinite, average)

    def _batch_size(self, cloud: Cloud, position: Position) -> int:
        p = self.options.num_proposals
        if self.options.batch_size is not None:
            return self.options.batch_size
        size = weighing.default_batch_size(max(trees.size(position), cloud.footprint))
        return p if size >= p or host.calls_host(self.logdensity_fn, position) else size
