"""Warm-up: turn a sampler's dials by stochastic approximation, then freeze them."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.adaptation import sharing
from jaxmp.adaptation.length import LengthTuner
from jaxmp.adaptation.nonlinear import TransportTuner
from jaxmp.adaptation.preconditioner import PreconditionerTuner, with_correlations
from jaxmp.adaptation.tuners import (
    Clock,
    DiagonalTuner,
    DialTuner,
    EarlyFlag,
    NoteTaker,
    probe_steps,
)
from jaxmp.measures import noise
from jaxmp.moves.protocol import Sampler, step
from jaxmp.moves.roles import (
    DiagonalPreconditioner,
    Dial,
    Early,
    Length,
    Note,
    Preconditioner,
    Work,
)
from jaxmp.samplers.foreign import as_sampler
from jaxmp.support import checks, freshness, precision, trees

Adapt = Literal[True, "dense", "nonlinear"]


def warmup(
    key: PRNGKeyArray,
    sampler: Any,
    state: Any,
    num_steps: int = 1000,
    *,
    adapt: Adapt = True,
    axis_name: Hashable | None = None,
) -> tuple[Any, Any]:
    """Take `num_steps` tuning steps from `state`. Returns the tuned sampler and the last state.

    It is pure, so `jit` and `vmap` take it. It tunes rho for the longest mean squared jump, a
    step size for an acceptance rate that suits the selection rule, and a diagonal scale or mass.

    Args:
        adapt: with "dense", the scale or mass has correlations too. With "nonlinear", an HMC
            sampler that tunes itself also learns a transport map, for funnels and curved ridges.
        axis_name: that of your `vmap` over chains, for them to share what they do in `sample`.

    Examples:
        >>> sampler = jaxmp.random_walk(lambda x: -jnp.sum(x**2), num_proposals=8, step_size=50.0)
        >>> sampler, state = jaxmp.warmup(jax.random.key(0), sampler, sampler.init(jnp.ones(2)))
        >>> bool(jnp.all(sampler.step_size < 5))
        True
    """
    key, num_steps = checks.key(key), checks.count("num_steps", num_steps, minimum=0)
    if as_sampler("sampler", sampler) is not sampler:
        raise TypeError("warmup tunes jaxmp's samplers: use the other library's own adaptation.")
    if not (adapt := checked_adapt(adapt)):
        raise ValueError('warmup always tunes: adapt must be True, "dense" or "nonlinear".')
    if num_steps == 0:
        return sampler, state

    with precision.full():
        stamp = freshness.stamp(lambda s, x: s.step(jax.random.key(0), x), sampler, state)
        tuners = start_tuning(sampler, state, stamp, adapt=adapt, num_chains=_count(axis_name))
        probed, shared = probes(tuners, num_steps), sharing.steps(tuners, num_steps)

        def one(t: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
            return tuning_step(noise.subkey(key, t), sampler, *carry, t, num_steps, stamp)[:2]

        def window(carry: tuple[Any, PyTree], ends: Any) -> tuple[Any, None]:
            carry = _at(probed, ends[0], lambda x, y: probe(sampler, x, y, ends[0])[:2], carry)
            carry = jax.lax.fori_loop(ends[0], ends[1], one, carry)
            now = clock(tuners, ends[1], num_steps)

            def share(*carry: Any) -> tuple[Any, PyTree]:
                return sharing.share_over(axis_name, *carry, now, scores_of(sampler))

            return _at(shared, ends[1], share, carry), None

        ends = list(itertools.pairwise(sorted({0, *probed, *shared, num_steps})))
        (state, tuners), _ = jax.lax.scan(window, (state, tuners), np.array(ends, np.int32))
    return sampler.tuned(settled(tuners)), state


def scores_of(sampler: Sampler) -> Callable[[Array], Array] | None:
    """The gradients at rows of the points that warm-up fits, if the sampler can give them."""
    core = sampler.core
    return jax.vmap(core.score) if getattr(core, "has_score", False) else None


def _at(steps: list[int], t: Array, change: Any, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
    """`change(*carry)` if t is one of the steps, and else `carry`."""
    if not steps:
        return carry
    return jax.lax.cond(jnp.any(t == np.array(steps, np.int32)), change, lambda *x: x, *carry)


def _count(axis_name: Hashable | None) -> int:
    try:
        return 1 if axis_name is None else jax.lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"axis_name {axis_name!r} is not that of a vmap around warmup: give jax.vmap the same."
        ) from None


def checked_adapt(adapt: Any) -> Any:
    if isinstance(adapt, str) and adapt not in ("dense", "nonlinear"):
        raise ValueError(f'adapt must be True, False, "dense" or "nonlinear", got {adapt!r}.')
    return adapt if isinstance(adapt, str) else bool(adapt)


_TUNERS: dict[type, Any] = {
    Dial: DialTuner,
    DiagonalPreconditioner: DiagonalTuner,
    Preconditioner: PreconditionerTuner,
    Length: LengthTuner,
    Note: NoteTaker,
    Early: EarlyFlag,
}


def is_dial(node: Any) -> bool:
    return type(node) in _TUNERS


def is_tuner(node: Any) -> bool:
    return type(node) in (*_TUNERS.values(), TransportTuner)


def _has(tuners: PyTree, kind: Any) -> bool:
    return any(isinstance(x, kind) for x in jax.tree.leaves(tuners, is_tuner))


def probes(tuners: PyTree, num_steps: int) -> list[int]:
    """The steps before which the density is probed. A preconditioner needs only the first."""
    steps = probe_steps(num_steps)
    return steps if _has(tuners, DiagonalTuner) else steps[: _has(tuners, PreconditionerTuner)]


def clock(tuners: PyTree, t: Array, num_steps: Any) -> Clock:
    return Clock(
        t, num_steps, _has(tuners, DiagonalTuner | PreconditionerTuner | TransportTuner), t
    )


def start_tuning(
    sampler: Sampler,
    state: Any,
    stamp: Any,
    amend: Any = None,
    adapt: Adapt = True,
    num_chains: int = 1,
) -> PyTree:
    """A tuner in the place of each dial. `amend(signals, dials)` gives the signals that it gets."""
    dials = sampler.dials(state)

    def signals() -> PyTree:
        found = sampler.signals(*step(sampler, jax.random.key(0), state, stamp))
        return found if amend is None else amend(found, dials)

    def start(dial: Any, signal: Any) -> Any:
        if (
            adapt == "nonlinear"
            and signal.logdensity is not None
            and not jnp.ndim(signal.is_active)
        ):
            return TransportTuner.start(dial, num_chains)
        dial = with_correlations(dial, signal) if adapt == "dense" else dial
        return _TUNERS[type(dial)].start(dial, signal)

    tuners = jax.tree.map(start, dials, jax.eval_shape(signals), is_leaf=is_dial)
    if adapt == "nonlinear" and not _has(tuners, TransportTuner):
        raise ValueError(
            'adapt="nonlinear" needs hilbert_hmc, or mhmc_resampling with no num_proposals and no '
            'full inverse_mass_matrix, outside parallel_tempering. Use one, or adapt="dense".'
        )
    return tuners


def tuning_step(
    key: PRNGKeyArray,
    sampler: Sampler,
    state: Any,
    tuners: PyTree,
    t: Array,
    num_steps: Any,
    stamp: Any,
    choose: Callable[[PyTree], PyTree] = lambda dials: dials,
) -> tuple[Any, PyTree, Any]:
    """Step t of `num_steps`, and its info. It uses the dials `choose(those on trial)`."""
    now = clock(tuners, t, num_steps)
    trial = sampler.tuned(choose(jax.tree.map(lambda x: x.trial(now), tuners, is_leaf=is_tuner)))
    state, info = step(trial, key, state, stamp)
    signals = trial.signals(state, info)
    tuners = jax.tree.map(lambda x, y: x.update(y, now), tuners, signals, is_leaf=is_tuner)
    return state, tuners, info


def probe(sampler: Sampler, state: Any, tuners: PyTree, t: Array) -> tuple[Any, PyTree, Work]:
    """Put the scales right before step t. Later probes defer more to what the chain has shown."""
    dials = settled(tuners)
    dials, state, work = sampler.tuned(dials).probed(dials, state, jnp.where(t == 0, 1.0, 0.5))

    def put(tuner: Any, dial: Any) -> Any:
        if isinstance(tuner, PreconditionerTuner):  # whose correlations a later probe would spoil
            return tuner._replace(dial=trees.where(t == 0, dial, tuner.dial))
        return tuner._replace(dial=dial) if isinstance(tuner, DiagonalTuner) else tuner

    return state, jax.tree.map(put, tuners, dials, is_leaf=is_tuner), work


def settled(tuners: PyTree) -> PyTree:
    """The dials to freeze."""
    return jax.tree.map(lambda x: x.settled(), tuners, is_leaf=is_tuner)
