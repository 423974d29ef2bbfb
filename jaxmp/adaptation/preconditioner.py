"""How warm-up fits a `Preconditioner`: again and again, to the later half of the chain so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmp.adaptation import covariance, fisher
from jaxmp.adaptation.history import History
from jaxmp.adaptation.tuners import Clock
from jaxmp.measures.low_rank import LowRank, affordable_rank
from jaxmp.moves.roles import DiagonalPreconditioner, Preconditioner, Signal
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import arrays, trees


class PreconditionerTuner(NamedTuple):
    dial: Preconditioner
    history: History  # of points, and of gradients if the sampler has them

    @classmethod
    def start(cls, dial: Preconditioner, signal: Signal) -> "PreconditionerTuner":
        (fewest, most), needed = WARMUP.history_rows, 2 * WARMUP.draws_a_direction * dial.root.rank
        length = min(max(WARMUP.history_numbers // dial.root.size, fewest, needed), most)
        return cls(dial, History.empty((dial.mean,) * (1 + (signal.gradient is not None)), length))

    def trial(self, clock: Clock) -> Preconditioner:
        return self.dial

    def settled(self) -> Preconditioner:
        return self.dial

    def update(self, signal: Signal, clock: Clock) -> "PreconditionerTuner":
        if jnp.ndim(signal.is_active):  # one preconditioner for each level of a ladder
            return jax.vmap(lambda one, each: one.update(each, clock))(self, signal)
        point = tuple(trees.ravel(x) for x in (signal.value, signal.gradient) if x is not None)
        history = self.history.add(point, signal.is_active, clock)
        refits = (jnp.asarray(WARMUP.refits) * clock.num_steps).astype(jnp.int32)
        # A branch would be taken at every step by vectorised chains whose clocks differ.
        count = jnp.any(clock.t == refits).astype(jnp.int32)
        preconditioner = jax.lax.fori_loop(
            0, count, lambda _, old: _refit(old, history, clock), self.dial
        )
        return PreconditionerTuner(preconditioner, history)


def _refit(old: Preconditioner, history: History, clock: Clock) -> Preconditioner:
    is_used = history.since(clock.t // 2)
    fit = fisher.refit if len(history.rows) == 2 else covariance.refit
    with jax.default_matmul_precision("highest"):
        new = trees.cast(fit(old, history, is_used, clock), old)
    has_draws = history.num_draws(is_used) >= WARMUP.fewest_draws
    return trees.where(is_sound(new) & has_draws, new, old)


def is_sound(fit: Preconditioner) -> Array:
    xp = arrays.namespace(fit)
    is_finite = xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(fit)]).all()
    return is_finite & xp.all(fit.root.std > 0) & xp.all(fit.root.scales > 0)


def with_correlations(dial: Any, signal: Signal) -> Any:
    """For `adapt="dense"`: a diagonal preconditioner gains room for directions."""
    if isinstance(dial, DiagonalPreconditioner):
        batch = jnp.shape(signal.is_active)
        std = jnp.concatenate([x.reshape(*batch, -1) for x in jax.tree.leaves(dial)], axis=-1)
        dial = Preconditioner.of(LowRank.diagonal(std, 0))
    if not isinstance(dial, Preconditioner):
        return dial
    rank = max(affordable_rank(dial.root.size, WARMUP.dense_numbers), 1)
    return (
        dial if rank <= dial.root.rank else Preconditioner.of(LowRank.diagonal(dial.root.std, rank))
    )
