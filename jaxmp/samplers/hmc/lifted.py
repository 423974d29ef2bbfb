"""Multiproposal HMC on the surface that the data define, for thin and curved ridges."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.measures.gaussian import Gaussian
from jaxmp.moves.protocol import Heat, Info, Sampler, State, Temperable
from jaxmp.moves.roles import Dial, Early, Signal, Work
from jaxmp.moves.selection import usable
from jaxmp.moves.weighing import evaluate
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.samplers.hmc.surface import Derivatives, Frame, Surface
from jaxmp.samplers.whitened import InWhite, Whitened, white_noise
from jaxmp.support import checks, densities, host, trees
from jaxmp.support.trees import Position, Scalar

_TIME = 2 * WARMUP.best_time  # of a trajectory: every width is 1, and a jump crosses half of it
_TARGET_RATE = 0.75
_MOST_STEPS = {True: 64, False: 12}  # with no second derivatives, short steps cure no energy error
_FAR = 4  # a mean squared misfit above which early warm-up inflates the noise


def surface_hmc(
    problem: Any,
    *,
    step_size: float = 0.3,
    max_steps: int | None = None,
    tolerance: float | None = None,
    second_derivatives: bool | None = None,
) -> Sampler:
    """HMC on the surface where the model and its noise explain the data exactly.

    Precise data pin a few curved combinations of the unknowns, and leave the rest to the prior. On
    this surface (Au, Graham and Thiery 2023), a step need not shrink with the noise. Each takes a
    Jacobian and about twenty runs of the model. Warm-up tunes it, and brings in a distant start.

    Args:
        problem: an `InverseProblem` with Gaussian noise, known or not, and a Jacobian.
        step_size: in prior deviations. Each trajectory takes a random share of it, 0.8 on average.
        max_steps: the most steps in a trajectory; by default 64, or 12 with no second derivatives.
        tolerance: how near the surface a step must land, in deviations of the noise. It must exceed
            the model's own rounding. By default it is 6e-6 in float64, and 0.005 in float32.
        second_derivatives: whether steps may use them; by default, if JAX can take them.

    Examples:
        >>> ring = jaxmp.InverseProblem(lambda q: q @ q, jaxmp.Gaussian(jnp.zeros(2), 1.0), 1, 0.01)
        >>> result = jaxmp.sample(jax.random.key(0), jaxmp.surface_hmc(ring), num_steps=1000)
        >>> round(float(np.mean(result.draws**2)), 2)
        0.5
    """
    if not callable(getattr(problem, "misfit", None)) or problem.misfit(False) is None:
        raise TypeError(
            "problem must be a jaxmp.InverseProblem with noise_std or noise_cov, and its own "
            "loglikelihood. For any other likelihood, use hilbert_hmc."
        )
    if not isinstance(second_derivatives, bool | None):
        raise TypeError(f"second_derivatives must be a bool or None, got {second_derivatives!r}.")
    checks.positive("step_size", step_size)
    checks.positive("tolerance", tolerance)
    settings = _derivatives(problem, second_derivatives), step_size, tolerance, max_steps
    return Whitened(Lifted.of(problem.loglikelihood, problem.prior, *settings), problem.prior)


def _derivatives(problem: Any, wants_second: bool | None) -> Derivatives:
    """The best that JAX can trace. A while loop has no reverse mode, and an adjoint no other."""
    misfit, prior, one = problem.misfit(False), problem.prior, jnp.ones((), problem.prior.dtype)
    is_tall = prior.white_size <= trees.size(misfit.data)
    orders = (True, False) if wants_second is None else (wants_second,)
    white, errors = jax.ShapeDtypeStruct((prior.white_size,), prior.dtype), []
    for choice in (Derivatives(x, y) for x in (is_tall, not is_tall) for y in orders):
        try:
            jax.eval_shape(lambda z, x=choice: Surface(misfit, prior, one, one, x).frame(z), white)
            return choice
        except (TypeError, ValueError, NotImplementedError) as error:
            errors.append(error)
    cure = "omit second_derivatives" if wants_second else "give a black_box its gradient"
    raise TypeError(f"JAX cannot differentiate the problem: {cure}.") from errors[0]


class SurfaceInfo(Info):
    """The report of a trajectory.

    Attributes:
        num_runs: of the model alone.
        num_jacobians: one for each point, and as many again for second derivatives.
        is_unsolved: whether a step missed the surface or could not be undone, and ended its arm.
        has_nan_gradient: whether it met a NaN Jacobian where the density is finite.
    """

    num_runs: Int[Array, ""]
    num_jacobians: Int[Array, ""]
    is_unsolved: Bool[Array, ""]
    has_nan_gradient: Bool[Array, ""]


class _Trajectory(NamedTuple):
    """Its points in order, with log weights relative to the start's, and what they cost."""

    points: State
    log_weights: Array
    num_runs: Array
    num_frames: Array
    num_nonfinite: Array
    is_unsolved: Array
    has_nan_gradient: Array


class Lifted(Temperable):
    """Algorithm 4.5 of Glatt-Holtz et al. on a `Surface`. It is reversible in the position.

    Attributes:
        is_arriving: True only at the start of warm-up, when it anneals and is not exact.
    """

    logdensity_fn: InWhite
    prior: Gaussian  # of the white noise
    step_size: Scalar
    tolerance: Scalar
    is_arriving: Bool[Array, ""]
    max_steps: int = eqx.field(static=True)
    derivatives: Derivatives = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        fn: Any,
        prior: Any,
        derivatives: Derivatives,
        step_size: Any,
        tolerance: float | None = None,
        max_steps: int | None = None,
    ) -> Self:
        """`fn` is a problem's log likelihood, or has the pieces of its misfit itself."""
        usual = float(jnp.finfo(prior.dtype).eps) ** (1 / 3), _MOST_STEPS[derivatives.has_second]
        return cls(
            InWhite("problem", fn, prior),
            white_noise(prior),
            checks.scalar("step_size", step_size),
            checks.scalar("tolerance", usual[0] if tolerance is None else tolerance),
            jnp.bool(False),
            checks.count("max_steps", usual[1] if max_steps is None else max_steps),
            derivatives,
        )

    @property
    def misfit(self) -> Any:
        """Under delayed acceptance, the function is itself a corrected one."""
        if not isinstance(self.logdensity_fn, InWhite):
            raise TypeError("surface_hmc can be tempered only from its prior: omit reference.")
        known = densities.declared(self.logdensity_fn.fn)
        return self.logdensity_fn.fn if known is None else known.model.misfit(False)

    def _num_data(self) -> int:
        return trees.size(getattr(self.misfit, "misfit", self.misfit).data)

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> State:
        z = self.conform(position)
        return State(z, usable(evaluate(self.logdensity_fn, z)))

    def surface(self, state: State, heat: Heat | None) -> Surface:
        """Far from the data no step would land, so the noise is inflated to the misfit."""
        misfit, prior, dtype = self.misfit, self.logdensity_fn.prior, state.position.dtype
        squares = 2 * (misfit.peak(prior.point(state.position)) - state.logdensity)
        near = jnp.where(self.is_arriving, _FAR * self._num_data() / abs(squares), 1)
        beta = jnp.fmin(1 if heat is None else heat.beta, near).astype(dtype)
        return Surface(misfit, prior, beta, self.tolerance.astype(dtype), self.derivatives)

    def tempered_step(
        self, key: PRNGKeyArray, state: State, heat: Heat | None
    ) -> tuple[State, SurfaceInfo]:
        key, dtype = checks.key(key), state.position.dtype
        length, shrink, height = noise.uniform(key, 1, 3, dtype)
        n = jnp.minimum(_TIME / self.step_size, self.max_steps / 1.5) * (0.5 + length)
        n = jnp.maximum(jnp.round(n), 1).astype(jnp.int32)
        k = (noise.threefry(key, 2, 0)[0] % (n + 1).astype(jnp.uint32)).astype(jnp.int32)
        size = self.step_size.astype(dtype) * shrink**WARMUP.jitter
        path = self._trajectory(key, self.surface(state, heat), state, size, n, k)
        j, stays = _half_turn(path.log_weights, k, height)
        rates = jnp.exp(jnp.minimum(path.log_weights, 0))
        info = SurfaceInfo(
            is_accepted=j != k,
            acceptance_rate=1 - stays,
            num_nonfinite=path.num_nonfinite,
            tuning_rate=(rates.sum() - 1) / n.astype(dtype),
            draws=None,
            draw_logdensities=None,
            estimate=None,
            num_runs=path.num_runs,
            num_jacobians=path.num_frames * (1 + self.derivatives.has_second),
            is_unsolved=path.is_unsolved,
            has_nan_gradient=path.has_nan_gradient,
        )
        return trees.take(path.points, j), info

    def _trajectory(
        self, key: PRNGKeyArray, surface: Surface, state: State, size: Scalar, n: Array, k: Array
    ) -> _Trajectory:
        """Forward from point k to point n, then backward to point 0. A failed step ends an arm."""
        first = surface.frame(state.position)
        velocity = first.along(noise.normal(key, 0, first.x.size, size.dtype))
        energy = first.potential + velocity @ velocity / 2

        def has_nan_gradient(frame: Frame) -> Array:
            return jnp.isfinite(frame.loglikelihood) & ~jnp.isfinite(frame.potential)

        def advance(loop: tuple[Array, Frame, Array, _Trajectory]) -> Any:
            t, frame, v, path = loop
            with host.only_where(t < n):  # under vmap, a chain that has finished comes here too
                frame, v, outcome = surface.rattle(frame, v, size)
            j, is_forward = jnp.where(t < n - k, k + t + 1, n - 1 - t), t < n - k
            weight = jnp.where(outcome.is_found, energy - frame.potential - v @ v / 2, -jnp.inf)
            point = trees.cast(State(frame.z, usable(frame.loglikelihood)), state)
            path = _Trajectory(
                jax.tree.map(lambda xs, x: xs.at[j].set(x), path.points, point),
                path.log_weights.at[j].set(usable(weight)),
                path.num_runs + outcome.num_runs,
                path.num_frames + 1,
                path.num_nonfinite + outcome.has_failed,
                path.is_unsolved | ~outcome.is_found,
                path.has_nan_gradient | has_nan_gradient(frame),
            )
            t = jnp.where(outcome.is_found, t + 1, jnp.where(is_forward, n - k, n))
            return t, *trees.where(t == n - k, (first, -velocity), (frame, v)), path

        slots, zero = self.max_steps + 1, jnp.int32(0)
        points = jax.tree.map(lambda x: jnp.broadcast_to(x, (slots, *x.shape)), state)
        weights = jnp.full(slots, -jnp.inf, size.dtype).at[k].set(0)
        tally = zero, zero + 1, zero, jnp.bool(False), has_nan_gradient(first)
        start = zero, first, velocity, _Trajectory(points, weights, *tally)
        return jax.lax.while_loop(lambda loop: loop[0] < n, advance, start)[-1]

    def has_prior(self) -> bool:
        return True

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return {"loglikelihood": logdensity}

    def statistics(self, info: SurfaceInfo) -> dict[str, Array]:
        costs = {"num_runs": info.num_runs, "num_jacobians": info.num_jacobians}
        faults = {"unsolved": info.is_unsolved, "nan_gradient": info.has_nan_gradient}
        return super().statistics(info) | costs | faults

    @property
    def passes(self) -> int:
        """Through the model, in a Jacobian. Each counts as one evaluation."""
        return self.prior.white_size if self.derivatives.is_forward else self._num_data()

    def work(self, info: SurfaceInfo) -> Work:
        rounds = info.num_runs + info.num_jacobians
        return Work(info.num_runs + self.passes * info.num_jacobians, rounds)

    def parameters(self, state: State) -> dict[str, Array]:
        return {"step_size": self.step_size}

    def dials(self, state: State) -> dict[str, Any]:
        size = Dial(jnp.log(self.step_size), upper=math.log(2))  # leapfrog's limit of stability
        return {"size": size, "start": Early(self.is_arriving)}

    def signals(self, state: State, info: SurfaceInfo) -> dict[str, Signal]:
        excess = WARMUP.step_gain * (info.tuning_rate - _TARGET_RATE)
        return {"size": Signal(excess), "start": Signal(None)}

    def tuned(self, dials: dict[str, Any]) -> Self:
        step_size, is_arriving = jnp.exp(dials["size"].value), dials["start"].value
        return trees.replace(self, step_size=step_size, is_arriving=is_arriving)


def _half_turn(log_weights: Array, k: Array, uniform: Scalar) -> tuple[Array, Scalar]:
    """The point opposite point k, and the chance that this is k (Suwa 2024).

    The weights are arcs of a circle, and half a turn is its own inverse. It leaves k whenever any
    reversible rule could, and crosses half of whatever part of the trajectory has weight.
    """
    weights = jax.nn.softmax(log_weights)
    ends = jnp.cumsum(weights)
    opposite = (ends[k] - uniform * weights[k] + ends[-1] / 2) % ends[-1]
    is_past = (ends > opposite) & (weights > 0)
    return jnp.where(is_past.any(), is_past.argmax(), k), jnp.maximum(2 - 1 / weights[k], 0)
