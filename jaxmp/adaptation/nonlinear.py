"""`adapt="nonlinear"`: one transport map and preconditioner, fitted to the draws of all chains.

At first each chain has scales of its own, since chains may start far apart. Then they join.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmp.adaptation import fisher, refinement, transport, turn
from jaxmp.adaptation.history import History, centered
from jaxmp.adaptation.preconditioner import is_sound
from jaxmp.adaptation.tuners import Clock
from jaxmp.measures.low_rank import LowRank, affordable_rank
from jaxmp.measures.transport import Transport, Turn, turned
from jaxmp.moves.roles import Preconditioner, Signal
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import arrays, trees


class _Window(NamedTuple):
    """Sums over the steps since the last fit."""

    steps: Array
    moves: Array
    blow_ups: Array
    log_mass: Array


class TransportTuner(NamedTuple):
    """`caution`, `sources` and `joined` are for all chains' tuners, on a leading axis."""

    dial: Preconditioner
    history: History
    window: _Window

    @classmethod
    def start(cls, dial: Preconditioner, num_chains: int) -> "TransportTuner":
        size, dtype = dial.root.size, dial.mean.dtype
        rank = max(affordable_rank(size, WARMUP.rank_numbers), dial.root.rank)
        count = min(WARMUP.num_drivers, size, max(WARMUP.driver_numbers // size, 2))
        root = LowRank.diagonal(dial.root.std, rank)
        room = Turn.identity(size, dtype) if count + 1 < size <= WARMUP.most_turned else None
        dial = Preconditioner.of(root, Transport.identity(size, count, dtype)._replace(turn=room))
        fewest, most = WARMUP.pooled_rows
        rows = min(max(WARMUP.pooled_numbers // size, fewest), most)
        history = History.empty((dial.mean,) * 2, max(rows // num_chains, WARMUP.fewest_draws))
        return cls(dial, history, _Window(*jnp.zeros(4, dtype)))

    def trial(self, clock: Clock) -> Preconditioner:
        return self.dial

    def settled(self) -> Preconditioner:
        return self.dial

    def update(self, signal: Signal, clock: Clock) -> "TransportTuner":
        """A gradient is about one over the room in its coordinate, which gives a point a mass."""
        x, g = trees.ravel(signal.value), trees.ravel(signal.gradient)
        log_mass = signal.logdensity - jnp.sum(jnp.log(jnp.abs(g)), where=g != 0)
        seen = _Window(jnp.ones(()), jnp.any(x != self.history.last[1]), signal.blew_up, log_mass)
        window = trees.where(signal.is_active, trees.add(self.window, seen), self.window)
        return TransportTuner(self.dial, self.history.add((x, g), signal.is_active, clock), window)

    @property
    def has_moved(self) -> Array:
        return self.window.moves > 0

    def caution(self) -> Array:
        """The log of a factor on the step. Tuned for acceptance, it lets up to 3% blow up.

        They grow about as its cube, where they come from a tail in which the target narrows.
        """
        xp = arrays.namespace(self.window)
        steps, _, blow_ups, _ = map(xp.sum, self.window)
        return -xp.log1p(blow_ups / xp.maximum(WARMUP.rare * steps, 1)) / 3

    def sources(self) -> Array:
        """The chain that each goes on from: itself, unless it is stuck or has found no mass."""
        xp, (steps, moves, _, total) = arrays.namespace(self.window), self.window
        log_mass = xp.where((moves > 1) & xp.isfinite(total), total / steps, -xp.inf)
        least, spread = WARMUP.negligible
        is_well = log_mass >= log_mass.max() - least - spread * self.dial.root.size**0.5
        own = xp.arange(len(is_well))
        in_turn = xp.argmax(is_well.cumsum() > own[:, None] % is_well.sum(), axis=1)
        return xp.where(is_well, own, in_turn)

    def alone(self, clock: Clock) -> "TransportTuner":
        """With scales from this chain's draws. If it has none, from its gradient, as in nutpie."""
        xp, history, old = arrays.namespace(self.window), self.history, self.dial
        is_used = history.since(clock.t // 2)
        (center, x), (slope, g) = (centered(rows, is_used) for rows in history.rows)
        guess = old.root.std * xp.minimum(1, xp.abs(slope * old.root.std) ** -0.5)
        std = fisher.scales(guess, center, x, slope, g)
        unit = 1 / xp.maximum(xp.linalg.norm(g * std, axis=0).max(), 1)
        new = old._replace(
            mean=history.last[1], root=LowRank(std, old.root.directions, old.root.scales), unit=unit
        )
        return self._with(arrays.where(is_used.any() & is_sound(new), new, old))

    def joined(
        self, clock: Clock, gradients: turn.Gradients | None, turns: Any, keeps: Any
    ) -> "TransportTuner":
        """With the fit to all chains' draws, which is the same in every chain.

        Args:
            turns: whether to spend `gradients` on a new turn.
            keeps: whether to keep the map, and fit only the Gaussian beneath it.
        """
        xp, old = arrays.namespace(self.window), trees.take(self.dial, 0)
        history = History._make(jax.tree.map(xp.concatenate, self.history[:3]) + self.history[3:])
        is_recent = history.since(clock.t // 2)
        history = History._make(arrays.at_least(is_recent, history[:3]) + history[3:])

        def fitted() -> Preconditioner:
            with jax.default_matmul_precision("highest"):
                new = arrays.like(_fit(old, history, clock, gradients, turns, keeps), self.dial)
            return arrays.where(is_sound(trees.take(new, 0)), new, self.dial)

        has_draws = history.num_draws(history.since(clock.t // 2)) > WARMUP.fewest_draws
        return self._with(arrays.cond(has_draws, fitted, lambda: self.dial))

    def _with(self, dial: Preconditioner) -> "TransportTuner":
        window = jax.tree.map(arrays.namespace(self.window).zeros_like, self.window)
        return TransportTuner(arrays.like(dial, self.dial), self.history, window)


class _Fit(NamedTuple):
    dial: Preconditioner
    misfit: Array  # summed over the held-out draws
    usual: Array  # the geometric mean over the others


def _fit(
    old: Preconditioner,
    history: History,
    clock: Clock,
    gradients: turn.Gradients | None,
    turns: Any,
    keeps: Any,
) -> Preconditioner:
    """The best map under the old turn; or under a new one, if that does much better."""
    assert old.transport is not None
    own, count, x = old.transport.turn, len(old.transport.drivers), history.rows[0]
    xp, is_recent = arrays.namespace(x), history.since(clock.t // 2)
    turns = gradients is not None and own is not None and turns

    def new_turn() -> Turn | None:
        assert gradients is not None
        center, offsets = centered(x, is_recent)
        return arrays.like(turn.fit(gradients, center, xp.linalg.norm(offsets, axis=0), count), own)

    def attempt(carry: tuple[Any, _Fit]) -> tuple[Any, _Fit]:  # so that it is compiled once
        i, best = carry
        basis = functools.partial(arrays.cond, turns is not False and i > 0, new_turn, lambda: own)
        new = arrays.unless_singular(lambda: _under(basis(), old, history, clock, keeps), best)
        is_better = (i == 0) | (new.misfit < WARMUP.worth_bending * best.misfit)
        return i + 1, arrays.where(is_better, new, best)

    start = xp.int32(0), _Fit(old, *xp.full(2, xp.inf, x.dtype))
    return arrays.while_loop(lambda carry: carry[0] <= turns, attempt, start)[1].dial


def _under(
    basis: Turn | None, old: Preconditioner, history: History, clock: Clock, keeps: Any
) -> _Fit:
    """Whichever does best on some held-out draws: no bend, a new one, that refined, or the old one.

    They take turns in one loop, so that the Gaussian's fit is compiled once.
    """
    is_recent, (begin, end) = history.since(clock.t // 2), WARMUP.held_out
    is_held = is_recent & (history.times >= begin * clock.t) & (history.times < end * clock.t)
    is_used, (x, g), own = is_recent & ~is_held, history.rows, old.transport
    assert own is not None
    xp = arrays.namespace(x)

    def new_map() -> Transport:
        rows = turned(basis, x, back=True), turned(basis, g, back=True, dual=True)
        return arrays.like(
            transport.fit(*rows, is_used, len(own.drivers))._replace(turn=basis), own
        )

    bent = arrays.cond(keeps, lambda: own, new_map)
    straight = bent._replace(weights=xp.zeros_like(bent.weights))
    last = 2 + WARMUP.refinements * (old.root.size <= WARMUP.most_refined)

    def beneath(candidate: Transport) -> _Fit:
        v, slopes = candidate.pull_scored(x, g)
        new = fisher.fit(old.root, history._replace(rows=(v, slopes)), is_used, clock)
        squares = xp.sum((new.root.whiten(v - new.mean) + new.root.transpose(slopes)) ** 2, axis=1)
        misfit, usual = squares.sum(where=is_held), xp.exp(xp.log(squares).mean(where=is_used))
        return _Fit(new._replace(transport=candidate), xp.fmin(misfit, xp.inf), usual)

    def refined(fit: _Fit) -> Transport:
        assert fit.dial.transport is not None
        return refinement.refine(fit.dial.transport, fit.dial.root, x, g, is_used, fit.usual)

    def one_more(carry: tuple[Array, _Fit, _Fit]) -> tuple[Array, _Fit, _Fit]:
        i, linear, best = carry
        plain = arrays.where(i == 0, straight, arrays.where(i == 1, bent, own))
        refines = last > 2 and (i > 1) & (i < last)
        new = arrays.unless_singular(
            lambda: beneath(arrays.cond(refines, lambda: refined(best), lambda: plain)), failed
        )
        is_better = (i == 0) | (new.misfit < best.misfit)
        linear, best = arrays.where(i == 0, new, linear), arrays.where(is_better, new, best)
        may_gain = (is_better | (i == 1)) & refinement.is_needed(linear.dial.root)
        return xp.where((i == 0) | (i == last) | may_gain, i + 1, last), linear, best

    failed = _Fit(old, *xp.full(2, xp.inf, x.dtype))
    start = xp.asarray(keeps * last, xp.int32), failed, failed
    _, linear, best = arrays.while_loop(lambda carry: carry[0] <= last, one_more, start)
    return arrays.where(best.misfit < WARMUP.worth_bending * linear.misfit, best, linear)
