"""How warm-up turns one `Dial`, or reshapes one `DiagonalPreconditioner`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmp.moves.roles import DiagonalPreconditioner, Dial, Early, Note, Signal
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import trees

CLIMB_FROM = 0.2  # the fraction after which a dial with a reward climbs it
_DITHER, _CLIMB_RATE = 0.4, 0.025


def probe_steps(num_steps: int) -> list[int]:
    """The steps before which scales are put right from the density itself."""
    later = [int(edge * num_steps) + 1 for edge in WARMUP.probes]
    return [0, *later] if num_steps >= WARMUP.shortest_probed else []


class Clock(NamedTuple):
    """Step t of a warm-up."""

    t: Array
    num_steps: Any
    has_windows: bool
    turn: Array  # of the dials: t, unless they turn once a round

    def is_before(self, fraction: float) -> Array:
        return self.t < fraction * self.num_steps

    def closes_window(self) -> Array:
        edges = (jnp.asarray(WARMUP.window_edges) * self.num_steps).astype(jnp.int32)
        return self.has_windows & jnp.any(self.t == edges)

    def dither(self) -> Array:
        return jnp.where(self.is_before(CLIMB_FROM), 0, _DITHER * (1 - 2 * (self.turn % 2)))


class _Climb(NamedTuple):
    """Recent means of a reward and its slack, for the method of Kiefer and Wolfowitz (1952)."""

    reward: Array
    slack: Array

    def update(self, signal: Signal, clock: Clock) -> tuple["_Climb", Array]:
        """The new means, and a step up the slope of the log reward."""
        reward, slack = trees.cast((signal.reward, signal.slack), tuple(self))
        excess = jnp.clip(reward / (self.reward + 1e-30) - 1, -1, 4)
        slope = jnp.where(self.slack > 0, excess * clock.dither() / _DITHER**2, -1)
        means = _Climb(0.95 * self.reward + 0.05 * reward, 0.99 * self.slack + 0.01 * slack)
        return means, _CLIMB_RATE * slope


class DialTuner(NamedTuple):
    """Robbins-Monro steps, and the mean of the late ones (Polyak and Juditsky 1992)."""

    dial: Dial
    turns: Array  # since the last change of shape
    mean: Array
    num_averaged: Array
    climb: _Climb | None

    @classmethod
    def start(cls, dial: Dial, signal: Signal) -> "DialTuner":
        dial, zeros = Dial(*(jnp.asarray(x, dial.value.dtype) for x in dial)), 0 * dial.value
        climb = None if signal.reward is None else _Climb(zeros, zeros)
        return cls(dial, jnp.int32(0), dial.value, jnp.int32(0), climb)

    def _at(self, value: Array) -> Dial:
        value = jnp.clip(value, self.dial.lower, self.dial.upper)
        return self.dial._replace(value=value.astype(self.mean.dtype))

    def trial(self, clock: Clock) -> Dial:
        return self.dial if self.climb is None else self._at(self.dial.value + clock.dither())

    def settled(self) -> Dial:
        return self._at(self.mean)

    def update(self, signal: Signal, clock: Clock) -> "DialTuner":
        (delay, power), climb = WARMUP.gain_decay, self.climb
        gain = WARMUP.first_gain * (1 + self.turns / delay) ** -power
        change = gain.astype(self.mean.dtype) * signal.value.astype(self.mean.dtype)
        if climb is not None:
            climb, ascent = climb.update(signal, clock)
            change = jnp.where(clock.is_before(CLIMB_FROM), change, ascent)
        dial = self._at(self.dial.value + change)
        n = self.num_averaged + ~clock.is_before(WARMUP.averaged_from if clock.has_windows else 0.5)
        mean = self.mean + (dial.value - self.mean) / jnp.maximum(n, 1).astype(self.mean.dtype)
        new = DialTuner(dial, self.turns + 1, mean, n, climb)
        new = trees.where(jnp.all(signal.is_active), new, self)
        return new._replace(turns=jnp.where(clock.closes_window(), 0, new.turns))  # a new shape


class _Moments(NamedTuple):
    """Welford's sums over a window, and the squared length of the path.

    The squares are in units of the scales, or float32 could not hold them.
    """

    n: Array
    mean: Array
    squares: Array
    last: Array
    path: Array


class DiagonalTuner(NamedTuple):
    dial: DiagonalPreconditioner
    moments: _Moments

    @classmethod
    def start(cls, dial: DiagonalPreconditioner, signal: Signal) -> "DiagonalTuner":
        batch = jnp.shape(signal.is_active)
        zeros = jnp.zeros(trees.size(dial), trees.dtype(dial)).reshape(*batch, -1)
        return cls(dial, _Moments(zeros[..., 0], zeros, zeros, zeros, zeros))

    def trial(self, clock: Clock) -> DiagonalPreconditioner:
        return self.dial

    def settled(self) -> DiagonalPreconditioner:
        return self.dial

    def update(self, signal: Signal, clock: Clock) -> "DiagonalTuner":
        if jnp.ndim(signal.is_active):  # scales for each level of a ladder
            return jax.vmap(lambda one, each: one.update(each, clock))(self, signal)
        scales, old = trees.ravel(self.dial.value), self.moments
        x = trees.ravel(signal.value).astype(scales.dtype)
        mean = old.mean + (x - old.mean) / (old.n + 1)
        squares = old.squares + ((x - old.mean) / scales) * ((x - mean) / scales)
        path = jnp.where(old.n > 0, old.path + ((x - old.last) / scales) ** 2, 0)
        new = trees.where(signal.is_active, _Moments(old.n + 1, mean, squares, x, path), old)
        scales = jnp.where(
            clock.closes_window() & ~clock.is_before(0.075), _reshaped(scales, new), scales
        )
        spread = DiagonalPreconditioner(
            trees.cast(trees.unravel(scales, self.dial.value), self.dial.value)
        )
        return DiagonalTuner(
            spread, trees.where(clock.closes_window(), jax.tree.map(jnp.zeros_like, new), new)
        )


def _reshaped(scales: Array, moments: _Moments) -> Array:
    """`scales` moved toward the window's standard deviations, at the same geometric mean.

    A short window of a slow chain is mostly noise. So each coordinate moves only as far as its
    change stands out from the error that its effective sample size implies, and from what
    chance gives among so many coordinates.
    """
    variance = moments.squares / moments.n
    change = 0.5 * jnp.log(variance)
    is_informed = (moments.n >= 10) & jnp.isfinite(change)  # not so where a coordinate is frozen

    def centred(x: Array) -> Array:
        return jnp.where(is_informed, x - jnp.mean(x, where=is_informed), 0)

    change = centred(change)
    effective = moments.path / (4 * variance)  # exact for a slow autoregression
    change *= change**2 / (change**2 + (1 + 1.5 * math.log(change.size)) / (effective + 1))
    return scales * jnp.exp(centred(change))


class NoteTaker(NamedTuple):
    dial: Note

    @classmethod
    def start(cls, dial: Note, signal: Signal) -> "NoteTaker":
        return cls(dial)

    def trial(self, clock: Clock) -> Note:
        return self.dial

    def settled(self) -> Note:
        return self.dial

    def update(self, signal: Signal, clock: Clock) -> "NoteTaker":
        value = trees.cast(signal.value, self.dial.value)
        return NoteTaker(Note(trees.where(jnp.all(signal.is_active), value, self.dial.value)))


class EarlyFlag(NamedTuple):
    @classmethod
    def start(cls, dial: Early, signal: Signal) -> "EarlyFlag":
        return cls()

    def trial(self, clock: Clock) -> Early:
        return Early(clock.is_before(WARMUP.window_edges[1]))

    def settled(self) -> Early:
        return Early(jnp.bool_(False))

    def update(self, signal: Signal, clock: Clock) -> "EarlyFlag":
        return self
