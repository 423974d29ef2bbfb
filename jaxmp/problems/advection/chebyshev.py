"""Solve v' = Av by Chebyshev series, for a batch of operators that never increase the norm.

Take the ellipse with centre -a and semi-axes a (real) and b (imaginary). With s = a + b and
g = (a - b) / s, its Chebyshev polynomials of the second kind are

    U[-1] = 0,   U[0] = 1,   U[k+1] = 2 (A + a) / s U[k] - g U[k-1],

and exp(tA) = sum_k c[k](t) U[k]. The vectors U[k] v do not depend on t, so one series serves
every time within a step. The identity holds for any ellipse: one that fits the spectrum only makes
the series short. The size of the terms is measured as they come, and a solve whose terms fail to
die out, or grow enough to cancel, is done again with a wider ellipse and shorter steps.

States carry the batch on their last axis. The whole batch shares one ellipse and one step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

STEP_REACH = 32.0  # The most that s times the step may be. Float64 then needs about 68 terms.
MAX_TERMS = 80
MAX_GROWTH = 32.0  # A term this much larger than the initial state costs too many digits.
TOLERANCE_IN_EPS = 100.0
MAX_REFINEMENTS = 6
NUM_CHECKPOINTS = 16

State = Float[Array, "rows columns batch"]
Readings = Float[Array, "times probes batch"]
Total = TypeVar("Total")


class System(NamedTuple):
    """The equation v' = apply(parameter, v), and what is read from its solution.

    The spectrum lies within [-damping, 0] x [-frequency, frequency]. `likely_frequency` is a
    guess at its true height, and is tried first. `transpose(parameter, v, w)` gives the gradients
    of w · apply(parameter, v) in the parameter and in v.
    """

    apply: Callable[[PyTree, State], State]
    transpose: Callable[[PyTree, State, State], tuple[PyTree, State]]
    parameter: PyTree
    initial: State
    probes: Float[Array, "probes rows columns"]
    times: Float[Array, " times"]
    damping: Float[Array, ""]
    frequency: Float[Array, ""]
    likely_frequency: Float[Array, ""]


class Series(NamedTuple):
    """One step's terms U[k] v up to k = `last`, and their weights: all that its adjoint needs."""

    terms: Float[Array, "terms rows columns batch"]
    last: Int[Array, ""]
    at_times: Float[Array, "terms times"]
    at_end: Float[Array, " terms"]
    plan: Float[Array, " 2"]  # s and the step's length


class Solution(NamedTuple):
    """The probes' readings, the state at the latest time, and how the solve went."""

    readings: Readings
    final: State
    converged: Bool[Array, ""]
    refinements: Int[Array, ""]
    series: Series | None  # of the last step


def solve(system: System, *, keep_series: bool = False) -> Solution:
    """Solve to about 100 times the rounding unit a step, or report that it did not converge."""
    blank = _zeros(system, len(system.times), len(system.probes))
    no_series = _blank_series(system) if keep_series else None

    def attempt(failed: Solution) -> Solution:
        stepper = _Stepper(system, failed.refinements + 1)

        def step(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
            index, before = carry
            readings, state, converged, series = stepper.advance(index, before.final, before.series)
            return index + 1, Solution(
                before.readings + readings, state, converged, before.refinements, series
            )

        start = Solution(
            blank, system.initial, ~failed.converged, failed.refinements + 1, failed.series
        )
        return lax.while_loop(
            lambda carry: (carry[0] < stepper.num_steps) & carry[1].converged,
            step,
            (jnp.int32(0), start),
        )[1]

    return lax.while_loop(
        lambda solution: ~solution.converged & (solution.refinements < MAX_REFINEMENTS),
        attempt,
        Solution(
            blank,
            system.initial,
            converged=jnp.zeros_like(system.frequency, bool),
            refinements=jnp.full_like(system.frequency, -1, jnp.int32),
            series=no_series,
        ),
    )


def pull_back(
    system: System, refinements: Int[Array, ""], series: Series, cotangent: Readings
) -> PyTree:
    """The gradient of sum(cotangent * readings) in the parameter; NaN if a series fails.

    `series` is the solution's. The earlier steps are made again, and so is the last if it was
    solved in another batch, with another plan.
    """
    stepper = _Stepper(system, refinements)
    stride = -(-stepper.num_steps // NUM_CHECKPOINTS)

    def run(start: Array, stop: Array, state: State) -> State:
        return lax.fori_loop(start, stop, lambda i, v: stepper.advance(i, v)[1], state)

    def save(slot: Array, saved: Array) -> Array:
        return saved.at[slot + 1].set(run(slot * stride, (slot + 1) * stride, saved[slot]))

    saved = jnp.broadcast_to(system.initial, (NUM_CHECKPOINTS, *system.initial.shape))
    saved = lax.fori_loop(0, (stepper.num_steps - 1) // stride, save, saved)

    def remake(index: Array, series: Series) -> Series:
        slot = index // stride
        _, _, converged, new = stepper.advance(
            index, run(slot * stride, index, saved[slot]), series
        )
        assert new is not None
        return new._replace(at_end=jnp.where(converged, new.at_end, jnp.nan))

    def step_back(done: Array, carry: tuple[Series, State, PyTree]) -> tuple[Series, State, PyTree]:
        # A loop of one turn or none: unlike `lax.cond`, it leaves the terms where they are.
        series = lax.while_loop(
            lambda c: c[0],
            lambda c: (c[0] & False, remake(stepper.num_steps - 1 - done, c[1])),
            ((done > 0) | ~is_same_plan, carry[0]),
        )[1]
        return series, *stepper.retreat(series, cotangent, *carry[1:])

    rounding = 8 * jnp.finfo(stepper.plan.dtype).eps
    is_same_plan = jnp.all(jnp.abs(series.plan - stepper.plan) <= rounding * stepper.plan)
    zeros = jnp.zeros_like(system.initial), jax.tree.map(jnp.zeros_like, system.parameter)
    return lax.fori_loop(0, stepper.num_steps, step_back, (series, *zeros))[2]


def coefficients(z: Float[Array, " n"], g: Float[Array, ""]) -> Float[Array, "terms n"]:
    """The c[k] at z = st, which are proportional to (z/2)^k / k! 0F1(; k + 2; g z^2 / 4).

    These are Bessel functions: J for g = -1, I for g = 1. Miller's downward recurrence, run on
    the 0F1 factor alone, keeps the tail's relative accuracy and cannot overflow, even at z = 0.
    """
    k = jnp.arange(MAX_TERMS, dtype=z.dtype)
    one = jnp.ones_like(z)

    def down(above: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        value = above[0] + g * z**2 / (4 * (k + 2) * (k + 3)) * above[1]
        return (value, above[0]), value

    def up(carry: tuple[Array, Array, Array], x: tuple[Array, Array]) -> tuple[tuple, Array]:
        (power, at_zero, total), (k, factor) = carry, x
        c = power * factor
        return (power * z / (2 * k + 2), 1 + g * at_zero, total + c * at_zero), c

    _, factors = lax.scan(down, (one, one), k, reverse=True, unroll=2)
    # The series must give exp(0) = 1 at A = 0, where U[k] = 1 + g + ... + g^k.
    (_, _, total), c = lax.scan(up, (one, jnp.ones_like(g), 0 * one), (k, factors), unroll=2)
    return c / total[None]


class _Stepper:
    """Equal steps to the latest time. Each refinement halves them, on the widest ellipse."""

    def __init__(self, system: System, refinements: Int[Array, ""]) -> None:
        self.system = system
        latest = system.times.max()
        duration = jnp.where(latest > 0, latest, 0)
        height = jnp.where(refinements == 0, system.likely_frequency, system.frequency)
        # The floor keeps enough terms for the derivatives where A itself is close to zero.
        height = jnp.maximum(height, 1 / jnp.where(duration > 0, duration, 1))
        self.a = system.damping / 2
        self.s = self.a + height
        self.g = (self.a - height) / self.s
        fewest = jnp.maximum(jnp.ceil(self.s * duration / STEP_REACH), 1)
        self.num_steps = fewest.astype(jnp.int32) << refinements
        self.step = duration / self.num_steps.astype(duration.dtype)
        self.plan = jnp.stack([self.s, self.step])

    def advance(
        self, index: Array, state: State, series: Series | None = None
    ) -> tuple[Readings, State, Bool[Array, ""], Series | None]:
        """The readings that fall in this step (others are zero), and the state at its end.

        Given a series to overwrite, it also keeps this step's.
        """
        at_times, at_end = self._weights(index)

        def add(total: tuple, k: Array, term: State) -> tuple:
            probed, end, terms = total
            probed = _put(probed, k, _contract(self.system.probes, term, 2))
            return probed, end + at_end[k] * term, None if terms is None else _put(terms, k, term)

        probed = _zeros(self.system, MAX_TERMS, len(self.system.probes))
        empty = probed, jnp.zeros_like(state), series and series.terms
        (probed, state, terms), last, converged = self._fold(add, empty, state, at_end)
        series = None if terms is None else Series(terms, last, at_times, at_end, self.plan)
        return _contract(at_times.T, probed, 1), state, converged, series

    def retreat(
        self, series: Series, cotangent: Readings, adjoint: State, gradient: PyTree
    ) -> tuple[State, PyTree]:
        """Carry the adjoint state back over one step."""
        terms, last, at_times, at_end, _ = series
        probed = _contract(at_times, cotangent, 1)
        probes = jnp.moveaxis(self.system.probes, 0, -1)

        def source(k: Array) -> State:
            return _contract(probes, probed[k], 1) + at_end[k] * adjoint

        def clenshaw(done: Array, carry: tuple[State, State, Array]) -> tuple[State, State, Array]:
            current, above, gradient = carry
            k = last - 1 - done
            to_parameter, to_state = self.system.transpose(
                self.system.parameter, terms[k], 2 / self.s * current
            )
            to_state += 2 / self.s * self.a * current
            gradient = jax.tree.map(jnp.add, gradient, to_parameter)
            return source(k) + to_state - self.g * above, current, gradient

        start = source(last), jnp.zeros_like(adjoint), gradient
        adjoint, _, gradient = lax.fori_loop(0, last, clenshaw, start)
        return adjoint, gradient

    def _shifted(self, parameter: PyTree, v: State) -> State:
        return 2 / self.s * (self.system.apply(parameter, v) + self.a * v)

    def _weights(self, index: Array) -> tuple[Float[Array, "terms times"], Float[Array, " terms"]]:
        """The coefficients for each time in this step, and for the step's end."""
        times = self.system.times
        owner = (times / jnp.where(self.step > 0, self.step, 1)).astype(jnp.int32)
        owner = jnp.minimum(owner, self.num_steps - 1)
        elapsed = times - owner.astype(times.dtype) * self.step
        c = coefficients(self.s * jnp.append(elapsed, self.step), self.g)
        return jnp.where((owner == index)[None], c[:, :-1], 0), c[:, -1]

    def _fold(
        self,
        add: Callable[[Total, Array, State], Total],
        total: Total,
        state: State,
        weights: Float[Array, " terms"],
    ) -> tuple[Total, Int[Array, ""], Bool[Array, ""]]:
        """Feed U[k] state to `add` until the terms die out. Also the last k, and if they did.

        The truncated series solves the equation up to a residual of the size of its last term.
        Since A never increases the norm, the error is of that size too.
        """
        envelope = lax.cummax(jnp.abs(weights), reverse=True)
        unit = _largest_norm(self.system.initial)
        tolerance = TOLERANCE_IN_EPS * jnp.finfo(state.dtype).eps * unit

        def unfinished(carry: tuple) -> Array:
            k, size = carry[:2]
            return (size > tolerance) & (size <= MAX_GROWTH * unit) & (k < MAX_TERMS - 2)

        def extend(carry: tuple) -> tuple:
            k, _, term, below, total = carry
            # Two terms a turn, so that each overwrites its own buffer and nothing is copied.
            below = self._shifted(self.system.parameter, term) - self.g * below
            term = self._shifted(self.system.parameter, below) - self.g * term
            size = envelope[k + 2] * jnp.maximum(_largest_norm(term), unit)
            return k + 2, size, term, below, add(add(total, k + 1, below), k + 2, term)

        first = jnp.zeros_like(self.num_steps)
        start = first, unit, state, jnp.zeros_like(state), add(total, first, state)
        last, size, _, _, total = lax.while_loop(unfinished, extend, start)
        return total, last, size <= tolerance


def _blank_series(system: System) -> Series:
    def zeros(*shape: int, dtype: Any = None) -> Array:
        return jnp.zeros_like(system.frequency, dtype, shape=shape)

    terms = _zeros(system, MAX_TERMS, *system.initial.shape[:-1])
    weights = zeros(MAX_TERMS, len(system.times)), zeros(MAX_TERMS)
    return Series(terms, zeros(dtype=jnp.int32), *weights, zeros(2))


def _put(stack: Array, k: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, value, k, 0)


def _largest_norm(v: State) -> Float[Array, ""]:
    squares = _contract(jnp.ones(v.shape[:2], v.dtype), lax.stop_gradient(v) ** 2, 2)
    return jnp.sqrt(squares.max())


def _contract(a: Array, b: Array, num_axes: int) -> Array:
    return jnp.tensordot(a, b, num_axes, precision="highest")


def _zeros(system: System, *shape: int) -> Array:
    """Zeros for each member of the batch, which vary across devices as the batch does."""
    return jnp.zeros_like(system.initial, shape=(*shape, system.initial.shape[-1]))
