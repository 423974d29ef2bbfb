"""Multiproposal HMC on function space, which follows the flow of a Gaussian exactly."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.low_rank import LowRank, affordable_rank
from jaxmp.measures.references import WhiteNoiseMap, check_prior
from jaxmp.moves.options import Keywords
from jaxmp.moves.protocol import Heat, Sampler
from jaxmp.moves.roles import Preconditioner, Work
from jaxmp.moves.selection import categorical, usable
from jaxmp.samplers.hmc.affine_maps import AffineMaps, Component, maps_of
from jaxmp.samplers.hmc.self_tuning import SelfTuning, checked
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.samplers.hmc.trajectories import HamiltonianInfo, HamiltonianState, Path
from jaxmp.samplers.whitened import InWhite, Whitened, white_noise, with_cost
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position, Scalar


def hilbert_hmc(
    loglikelihood_fn: LogDensity,
    prior: WhiteNoiseMap,
    *,
    num_proposals: int | None = None,
    step_size: float = 0.3,
    mean_length: float | None = None,
    reference: Any = None,
    **options: Unpack[Keywords],
) -> Sampler:
    """Algorithm 4.5 of Glatt-Holtz et al., with the integrator of Beskos et al. (2011).

    In coordinates w that make the prior or the reference N(0, I), the posterior is
    exp(−Φ(w)) N(0, I). A step of size ε is half a kick v − ε∇Φ/2, a rotation of (w, v) by the
    angle ε, and half a kick. Only Φ causes an error, so a finer grid needs no shorter step.
    Warm-up tunes the step and the length, and corrects the Gaussian from the gradients.

    Args:
        loglikelihood_fn: the log likelihood, without the prior.
        prior: a `Gaussian` or a `Prior`.
        num_proposals: a fixed number of steps, whose points all compete. By default the length
            varies, and the chain jumps from one end of the trajectory to the other.
        step_size: each trajectory takes a random share of it, 0.8 on average, and at most π/2.
        mean_length: with no `num_proposals`, the mean number of steps before any warm-up.
        reference: a Gaussian, or what `laplace` or `learn` gives. With a mixture, each step
            also tries a jump to another component. Chains with no start begin at draws from it.
        options: `num_jumps`, `observable`, and with `num_proposals` a `selection`.

    Examples:
        >>> prior = jaxmp.Gaussian(jnp.zeros(100), 1.0)
        >>> sampler = jaxmp.hilbert_hmc(lambda q: -0.5 * (q[0] - 2) ** 2, prior)
        >>> state, info = jax.jit(sampler.step)(jax.random.key(0), sampler.init(prior.mean))
    """
    prior, keywords = check_prior("prior", prior), dict(options)
    if keywords.get("observable") is not None:
        keywords["observable"] = InWhite("observable", keywords["observable"], prior)
    fn, maps = InWhite("loglikelihood_fn", loglikelihood_fn, prior), maps_of(reference, prior)
    settings = checked(num_proposals, step_size, mean_length, keywords)
    sampler = Hilbert(fn, *settings, None, white_noise(prior), maps)
    return Whitened(with_cost(sampler, reference), prior)


class _Point(NamedTuple):
    w: Array
    momentum: Array
    potential: Scalar  # Φ
    force: Array  # −∇Φ
    kicked: Scalar  # the kicks' work, which is the change in (‖w‖² + ‖v‖²) / 2 with no long sum
    state: tuple[Array, Scalar, Array]  # z, and the log likelihood and its gradient there


class Hilbert(SelfTuning):
    """The position is the prior's white noise z."""

    longest_step: ClassVar[float] = math.pi / 2  # with Φ = 0, an independent draw

    prior: Gaussian
    maps: AffineMaps
    spent: Work | None = eqx.field(default=None, metadata={"changes_chain": False})  # on `maps`

    def fits(self) -> set[Work]:
        return set() if self.spent is None else {Work(*map(int, self.spent))}

    def path(self, key: PRNGKeyArray, state: Any, heat: Heat | None, step_size: Scalar) -> Path:
        z, view = state.position, self._view(noise.subkey(key, 1), state.position, heat)
        cos, sin = jnp.cos(step_size), jnp.sin(step_size)

        def kick(point: _Point) -> _Point:
            # Any force that depends on the point alone is exact, and the Gaussian's own is near.
            change = step_size / 2 * jnp.where(jnp.isfinite(point.force), point.force, 0)
            work = jnp.sum(change * (point.momentum + change / 2))
            return point._replace(momentum=point.momentum + change, kicked=point.kicked + work)

        def step(point: _Point) -> _Point:
            w, v, *_, kicked, _ = kick(point)
            w, v = cos * w + sin * v, cos * v - sin * w
            potential, force, there = view.potential(w, lambda z: (z, *self.value_and_grad(z)))
            return kick(_Point(w, v, potential, force, kicked, there))

        w, v, here = view.whiten(z), noise.normal(key, 0, z.size, z.dtype), tuple(state[:3])
        start = _Point(w, v, *view.potential(w, lambda _: here)[:2], jnp.zeros((), z.dtype), here)
        path = Path(
            start, step, lambda x: (x.potential, x.kicked), lambda x: x.state, view.scored(*here)
        )
        return path._replace(constant=0.5 * jnp.sum(w**2 + v**2), passes_nan=True)

    def _view(self, key: PRNGKeyArray, z: Array, heat: Heat | None) -> "_View":
        k = jnp.int32(0)
        if self.maps.count > 1:
            k = categorical(key, 0, jnp.exp(self.maps.log_shares(z)))[0]
        return _View(self.maps, k, self.preconditioner, heat)

    def tempered_step(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[Any, Any]:
        if self.maps.count == 1:
            return super().tempered_step(key, state, heat)
        key = checks.key(key)
        state, jumps = self._mode_jump(noise.subkey(key, 0), state, heat)
        state, info = super().tempered_step(noise.subkey(key, 1), state, heat)
        changes = {"is_accepted": info.is_accepted | jumps, "num_gradients": info.num_gradients + 1}
        return state, ModeJumpInfo(**vars(info) | changes, has_hopped=jumps)

    def _mode_jump(self, key: PRNGKeyArray, state: Any, heat: Heat | None) -> tuple[Any, Array]:
        """Offer the point with the same w in another map, which is chosen by its weight."""
        maps: Any = self.maps
        k = self._view(noise.subkey(key, 0), state.position, heat).k

        def log_odds(k: Component) -> Array:
            return jnp.where(jnp.arange(maps.count) == k, -jnp.inf, maps.mixture.log_weights)

        def log_weight(k: Component, other: Component, z: Array, loglikelihood: Scalar) -> Scalar:
            offer = jax.nn.log_softmax(log_odds(k))[other]
            return loglikelihood + maps.log_shares(z)[k] + maps.log_volume(k) + offer

        j = categorical(key, 1, jax.nn.softmax(log_odds(k)))[0]
        z, there = state.position, maps.color(j, maps.whiten(k, state.position))
        value, grad = self.value_and_grad(there)
        gain = log_weight(j, k, there, usable(value)) - log_weight(k, j, z, state.logdensity)
        gain += 0.5 * jnp.sum((z - there) * (z + there))
        jumps = jnp.log(noise.uniform(key, 3, 1, gain.dtype)[0]) < gain
        jumps &= True if heat is None else heat.beta == 1
        return trees.where(jumps, HamiltonianState(there, value, grad, state.index), state), jumps

    def first_preconditioner(self, state: HamiltonianState) -> Preconditioner:
        z = state.position
        rank = affordable_rank(z.size, WARMUP.rank_numbers)
        return Preconditioner.of(LowRank.diagonal(jnp.ones_like(z), rank))

    @property
    def has_score(self) -> bool:
        return self.maps.count == 1

    def score(self, y: Array) -> Array:
        """The gradient of the log target, at a point in the coordinates that warm-up fits."""
        view, z = _View(self.maps, jnp.int32(0), None, None), self.maps.color(jnp.int32(0), y)
        return view.scored(z, *self.value_and_grad(z))[1]

    def has_prior(self) -> bool:
        return True

    def draw_start(self, key: PRNGKeyArray) -> Position:
        return self.maps.sample(key, self.prior.white_size, self.prior.dtype)

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return {"loglikelihood": logdensity}

    def statistics(self, info: Any) -> dict[str, Array]:
        """Φ is minus a draw's log weight against the Gaussian, as bridge sampling needs it."""
        own = (
            {"hop_rate": info.has_hopped} if self.maps.count > 1 else {"potential": info.potential}
        )
        return super().statistics(info) | own


class ModeJumpInfo(HamiltonianInfo):
    """Also whether the step began with a jump to another component of the reference."""

    has_hopped: Array


class _View(NamedTuple):
    """The coordinates of one trajectory: z = map(preconditioner(w)). Hot levels skip the map."""

    maps: AffineMaps
    k: Component
    preconditioner: Preconditioner | None
    heat: Heat | None

    def _if_cold(self, cold: Array, hot: Any) -> Array:
        return cold if self.heat is None else jnp.where(self.heat.beta == 1, cold, hot)

    def _mapped(self, y: Array) -> Array:
        return self._if_cold(self.maps.color(self.k, y), y)

    def _unmapped(self, z: Array) -> Array:
        return self._if_cold(self.maps.whiten(self.k, z), z)

    def color(self, w: Array) -> tuple[Array, Any]:
        """z, and the log Jacobian up to a constant."""
        y, log_jacobian = (w, 0.0) if self.preconditioner is None else self.preconditioner.push(w)
        return self._mapped(y), log_jacobian

    def whiten(self, z: Array) -> Array:
        y = self._unmapped(z)
        return y if self.preconditioner is None else self.preconditioner.pull(y)

    def _target(self, z: Array, value: Scalar, grad: Array) -> tuple[Scalar, Array]:
        """log likelihood^β q(k | z), and the gradient of that plus the log prior."""
        if self.heat is not None:
            beta = self.heat.beta.astype(z.dtype)
            value, grad = trees.where(beta > 0, (beta * value, beta * grad), (0.0, 0.0))
        share = jax.value_and_grad(lambda z: self._if_cold(self.maps.log_shares(z)[self.k], 0))(z)
        return value.astype(z.dtype) + share[0], grad + share[1] - z

    def potential(self, w: Array, state_at: Callable[[Array], Any]) -> tuple[Scalar, Array, Any]:
        """Φ, −∇Φ and `state_at(color(w))`, which is z, its log likelihood and its gradient."""
        (z, log_jacobian), pull_back = jax.vjp(self.color, w)
        z, *_ = state = state_at(z)
        value, slope = self._target(*state)
        force = pull_back((slope, jnp.ones_like(log_jacobian)))[0] + w
        return 0.5 * jnp.sum((z - w) * (z + w)) - value - log_jacobian, force, state

    def scored(self, z: Array, value: Scalar, grad: Array) -> tuple[Array, Array, Scalar]:
        """The point, its gradient and its log target, in the coordinates that warm-up fits."""
        y, (value, slope) = self._unmapped(z), self._target(z, value, grad)
        value += self._if_cold(self.maps.log_volume(self.k), 0) - 0.5 * jnp.sum(z**2)
        return y, jax.vjp(self._mapped, y)[1](slope)[0], value
