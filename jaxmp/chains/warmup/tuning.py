"""Warm-up: turn a sampler's dials by stochastic approximation, then freeze them."""

from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.chains.warmup.tuners import Clock, DialTuner, SpreadTuner
from jaxmp.measures import noise
from jaxmp.moves.protocol import Sampler, step
from jaxmp.moves.roles import Dial, Spread
from jaxmp.samplers.foreign import as_sampler
from jaxmp.support import checks, freshness


def warmup(key: PRNGKeyArray, sampler: Any, state: Any, num_steps: int = 1000) -> tuple[Any, Any]:
    """Take `num_steps` tuning steps from `state`. Returns the tuned sampler and the last state.

    It is pure, so `jit` and `vmap` take it. It tunes rho for the longest mean squared jump, a
    step size for an acceptance rate that suits the selection rule, and a diagonal scale or mass.

    Example:
        >>> sampler = jaxmp.random_walk(lambda x: -jnp.sum(x**2), num_proposals=8, step_size=50.0)
        >>> sampler, state = jaxmp.warmup(jax.random.key(0), sampler, sampler.init(jnp.ones(2)))
        >>> bool(jnp.all(sampler.step_size < 5))
        True
    """
    key, num_steps = checks.key(key), checks.count("num_steps", num_steps, minimum=0)
    if as_sampler("sampler", sampler) is not sampler:
        raise TypeError("warmup tunes jaxmp's samplers: use the other library's own adaptation.")
    if num_steps == 0:
        return sampler, state

    fresh = freshness.stamped(sampler, lambda s, x: s.init(x), state.position)

    def one(t: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        return tuning_step(noise.subkey(key, t), fresh, *carry, t, num_steps)

    state, tuners = jax.lax.fori_loop(0, num_steps, one, (state, start_tuning(fresh, state)))
    return sampler.tuned(settled(tuners)), state


def _is_tuner(node: Any) -> bool:
    return isinstance(node, DialTuner | SpreadTuner)


def start_tuning(sampler: Sampler, state: Any) -> PyTree:
    """A tuner in the place of each of the sampler's dials."""
    signals = jax.eval_shape(lambda: sampler.signals(*step(sampler, jax.random.key(0), state)))
    return jax.tree.map(
        lambda dial, signal: (DialTuner if isinstance(dial, Dial) else SpreadTuner).start(
            dial, signal
        ),
        sampler.dials(state),
        signals,
        is_leaf=lambda node: isinstance(node, Dial | Spread),
    )


def tuning_step(
    key: PRNGKeyArray, sampler: Sampler, state: Any, tuners: PyTree, t: Array, num_steps: Any
) -> tuple[Any, PyTree]:
    """Step t of `num_steps`."""
    has_spread = any(isinstance(x, SpreadTuner) for x in jax.tree.leaves(tuners, _is_tuner))
    clock = Clock(t, num_steps, has_spread)
    trial = sampler.tuned(jax.tree.map(lambda x: x.trial(clock), tuners, is_leaf=_is_tuner))
    state, info = step(trial, key, state)
    signals = trial.signals(state, info)
    return state, jax.tree.map(lambda x, y: x.update(y, clock), tuners, signals, is_leaf=_is_tuner)


def settled(tuners: PyTree) -> PyTree:
    """The dials to freeze."""
    return jax.tree.map(lambda x: x.settled(), tuners, is_leaf=_is_tuner)
