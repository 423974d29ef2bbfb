"""Warm-up: turn a sampler's dials by stochastic approximation, then freeze them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.core import checks, noise, trees
from jaxmp.core.foreign import as_sampler
from jaxmp.core.protocol import Dial, Sampler, Signal, Spread

# Spreads are estimated between these fractions of the warm-up, and updated at each but the first.
_WINDOW_EDGES = (0.05, 0.1, 0.175, 0.3, 0.5, 0.8)


def warmup(key: PRNGKeyArray, sampler: Any, state: Any, num_steps: int = 1000) -> tuple[Any, Any]:
    """Take `num_steps` tuning steps from `state`. Returns the tuned sampler and the last state.

    It is pure, so `jit` and `vmap` take it. It tunes rho or the step size toward an acceptance
    rate that suits the selection rule, and a diagonal scale or mass where there is one.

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

    def step(t: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        return tuning_step(noise.subkey(key, t), sampler, *carry, t, num_steps)

    state, tuners = jax.lax.fori_loop(0, num_steps, step, (state, start_tuning(sampler, state)))
    return sampler.tuned(settled(tuners)), state


def _optimizer() -> Any:
    import optax

    return optax.sgd(lambda count: 2.0 * (1 + count / 10) ** -0.6)


class _DialTuner(NamedTuple):
    """Robbins-Monro steps, and the mean of the late ones (Polyak and Juditsky 1992)."""

    dial: Dial
    optimizer_state: Any
    mean: Array
    num_averaged: Array

    def update(self, signal: Signal, restarts: Any, is_late: Array) -> "_DialTuner":
        value, lower, upper = self.dial
        change, state = _optimizer().update(-signal.value.astype(value.dtype), self.optimizer_state)
        value = jnp.clip(value + change, lower, upper).astype(value.dtype)
        n = self.num_averaged + is_late
        mean = self.mean + (value - self.mean) / jnp.maximum(n, 1).astype(value.dtype)
        new = _DialTuner(Dial(value, lower, upper), state, mean, n)
        new = trees.where(jnp.all(signal.is_active), new, self)
        fresh = _optimizer().init(value)
        return new._replace(optimizer_state=trees.where(restarts, fresh, new.optimizer_state))


class _Moments(NamedTuple):
    """Welford's sums over a window, and the squared length of the path."""

    n: Array
    mean: Array
    squares: Array
    last: Array
    path: Array


class _SpreadTuner(NamedTuple):
    dial: Spread
    moments: _Moments

    def update(self, signal: Signal, closes: Array, is_trusted: Array) -> "_SpreadTuner":
        if jnp.ndim(signal.is_active):  # one spread for each level of a ladder
            return jax.vmap(lambda one, each: one.update(each, closes, is_trusted))(self, signal)
        scales, old = trees.ravel(self.dial.value), self.moments
        x = trees.ravel(signal.value).astype(scales.dtype)
        mean = old.mean + (x - old.mean) / (old.n + 1)
        squares = old.squares + (x - old.mean) * (x - mean)
        path = jnp.where(old.n > 0, old.path + (x - old.last) ** 2, 0)
        new = trees.where(signal.is_active, _Moments(old.n + 1, mean, squares, x, path), old)
        scales = jnp.where(closes & is_trusted, _reshaped(scales, new), scales)
        spread = Spread(trees.cast(trees.unravel(scales, self.dial.value), self.dial.value))
        return _SpreadTuner(spread, trees.where(closes, jax.tree.map(jnp.zeros_like, new), new))


def _reshaped(scales: Array, moments: _Moments) -> Array:
    """`scales` moved toward the window's standard deviations, at the same geometric mean.

    A short window of a slow chain is mostly noise. So each coordinate moves only as far as its
    change stands out from the error that its effective sample size implies.
    """
    variance = moments.squares / moments.n
    change = 0.5 * jnp.log(variance) - jnp.log(scales)
    change -= change.mean()
    effective = moments.path / (4 * variance)  # exact for a slow autoregression
    change *= change**2 / (change**2 + 4 / (2 * effective + 2))
    is_informed = (moments.n >= 10) & jnp.all(jnp.isfinite(change))
    return jnp.where(is_informed, scales * jnp.exp(change - change.mean()), scales)


def _is_tuner(node: Any) -> bool:
    return isinstance(node, _DialTuner | _SpreadTuner)


def start_tuning(sampler: Sampler, state: Any) -> PyTree:
    """A tuner in the place of each of the sampler's dials."""

    def start(dial: Dial | Spread, signal: Signal) -> _DialTuner | _SpreadTuner:
        if isinstance(dial, Dial):
            dial = Dial(*(jnp.asarray(x, dial.value.dtype) for x in dial))
            return _DialTuner(dial, _optimizer().init(dial.value), dial.value, jnp.int32(0))
        batch = jnp.shape(signal.is_active)
        zeros = jnp.zeros(trees.size(dial), trees.dtype(dial)).reshape(*batch, -1)
        return _SpreadTuner(dial, _Moments(zeros[..., 0], zeros, zeros, zeros, zeros))

    signals = jax.eval_shape(lambda: sampler.signals(*step(sampler, jax.random.key(0), state)))
    is_dial = lambda node: isinstance(node, Dial | Spread)  # noqa: E731
    return jax.tree.map(start, sampler.dials(state), signals, is_leaf=is_dial)


@functools.partial(jax.jit, inline=True)
def step(sampler: Sampler, key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
    """`sampler.step`, traced only once however often its shapes are asked for."""
    return sampler.step(key, state)


def tuning_step(
    key: PRNGKeyArray, sampler: Sampler, state: Any, tuners: PyTree, t: Array, num_steps: Any
) -> tuple[Any, PyTree]:
    """Step t of `num_steps`."""
    current = sampler.tuned(jax.tree.map(lambda tuner: tuner.dial, tuners, is_leaf=_is_tuner))
    state, info = step(current, key, state)
    edges = (jnp.asarray(_WINDOW_EDGES) * num_steps).astype(jnp.int32)
    closes = jnp.any(t == edges)
    has_spread = any(isinstance(x, _SpreadTuner) for x in jax.tree.leaves(tuners, _is_tuner))

    def update(tuner: _DialTuner | _SpreadTuner, signal: Signal) -> Any:
        if isinstance(tuner, _SpreadTuner):
            return tuner.update(signal, closes, t > edges[0])
        if has_spread:  # a new shape needs a new step size
            return tuner.update(signal, closes, t >= 0.83 * num_steps)
        return tuner.update(signal, False, t >= 0.5 * num_steps)

    return state, jax.tree.map(update, tuners, current.signals(state, info), is_leaf=_is_tuner)


def settled(tuners: PyTree) -> PyTree:
    """The dials to freeze."""
    return jax.tree.map(
        lambda x: x.dial._replace(value=x.mean) if isinstance(x, _DialTuner) else x.dial,
        tuners,
        is_leaf=_is_tuner,
    )
