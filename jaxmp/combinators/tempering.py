"""Parallel tempering around any sampler of one density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmp.combinators.one_density import of_one_density
from jaxmp.measures import noise
from jaxmp.measures.references import Either
from jaxmp.moves.protocol import Heat, Info, Sampler, Temperable
from jaxmp.moves.roles import Dial, Early, Signal, Work
from jaxmp.samplers.whitened import Whitened, white_noise
from jaxmp.samplers.with_reference import WithReference
from jaxmp.support import accelerator, checks, densities, trees
from jaxmp.support.trees import LogDensity, Position, Scalar

_UNMARKED, _LEFT_HOT, _LEFT_COLD = 0, 1, 2


def parallel_tempering(
    sampler: Any, *, num_temperatures: int, reference: Any = None, betas: Any = None
) -> Sampler:
    """Run `sampler` at inverse temperatures from β = 1 down to 0, and swap neighbours.

    Level β targets likelihood^β × prior, or π^β r^(1 − β) for a sampler with no prior. All
    levels' clouds are weighed as one batch. Even and odd pairs take turns to swap (Okabe et
    al. 2001; Syed et al. 2022), which needs no new evaluation. The position is the cold one.

    `sample` reports `swap_rates`, `round_trips` and the stepping-stone `log_evidence`: the log
    of the prior mean of exp(loglikelihood_fn), or of ∫π / ∫r.

    Args:
        sampler: a sampler of one density, or a `cycle` or `mixture` of such.
        reference: for a sampler with no prior, the proper density r of the hottest level, as a
            log density function or a `Gaussian`. It must cover the target.
        betas: the ladder to start from, falling from 1 to 0. Warm-up evens out its swap rates.

    Examples:
        >>> problem = jaxmp.problems.skew_matrix()
        >>> kernel = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=8)
        >>> sampler = jaxmp.parallel_tempering(kernel, num_temperatures=6)
    """
    if getattr(sampler, "white_prior", None) is not None:
        if reference is not None:
            raise ValueError("This sampler is tempered toward its own prior: omit reference.")
        kernel = of_one_density(sampler.core)
        hottest = None if kernel and kernel.has_prior() else white_noise(sampler.prior)
        options = {"num_temperatures": num_temperatures, "reference": hottest, "betas": betas}
        return WhitenedLadder(parallel_tempering(sampler.core, **options), sampler.prior)
    if (sampler := of_one_density(sampler)) is None:  # type: ignore[assignment]
        raise TypeError(
            "sampler must be one of jaxmp's samplers of a single density, or a cycle or mixture "
            "of them: blocks, delayed_acceptance and other libraries' kernels cannot be tempered. "
            "Temper each block."
        )
    n = checks.count("num_temperatures", num_temperatures, minimum=2)
    if sampler.has_prior() and reference is not None:
        raise ValueError("This sampler is tempered toward its own prior: omit reference.")
    if not sampler.has_prior() and reference is None:
        raise ValueError("This sampler has no prior: give a reference for the hottest level.")
    if reference is not None:
        trees.as_function("reference", getattr(reference, "logdensity", reference))
    betas = np.linspace(1, 0, n) ** 3 if betas is None else betas
    if np.shape(betas) != (n,) or not (
        checks.is_traced(betas) or (betas[0] == 1 and betas[-1] == 0 and np.all(np.diff(betas) < 0))
    ):
        raise ValueError(f"betas must be {n} numbers that fall from 1 to 0.")
    return ParallelTempering(sampler, trees.Opaque(reference), jnp.asarray(betas, float), None)


class TemperingState(NamedTuple):
    position: Position
    logdensity: Scalar
    levels: Any  # the sampler's states, cold to hot
    parity: Int[Array, ""]  # of the pairs that swap next
    journeys: Int[Array, " n"]  # the end of the ladder that each replica touched last


class TemperingInfo(Info):
    """The cold level's report, where a swap counts as a move, and the ladder's."""

    levels: Any
    swap_rates: Float[Array, " n-1"]  # the probability of each pair's swap, tried or not
    round_trips: Int[Array, ""]  # 1 if a replica came back from hot to cold to hot
    log_ratios: Float[Array, " n-1"]  # exp of these averages to the levels' Zₖ / Zₖ₊₁


def _state(levels: Any, parity: Array, journeys: Array) -> TemperingState:
    cold = trees.take(levels, 0)
    return TemperingState(cold.position, cold.logdensity, levels, parity, journeys)


def _first_state(levels: Any) -> TemperingState:
    return _state(levels, jnp.int32(0), jnp.full(levels.logdensity.shape, _UNMARKED, jnp.int32))


class ParallelTempering(Sampler):
    sampler: Temperable
    reference: trees.Opaque
    betas: Float[Array, " n"]
    settings: PyTree  # each level's dials, after warm-up

    def conform(self, position: Any) -> Position:
        return self.sampler.conform(position)

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> TemperingState:
        cold, n = self.sampler.init(position, rng_key), self.betas.size
        levels = jax.tree.map(lambda x: jnp.broadcast_to(x, (n, *x.shape)), cold)
        return _first_state(levels)

    def init_levels(self, positions: Position) -> TemperingState:
        """The state with a start for each level, from cold to hot, on a leading axis."""
        _check_levels(positions, self.betas)
        return _first_state(jax.vmap(self.sampler.init)(positions))

    def restart(self, key: PRNGKeyArray, state: TemperingState, position: Position) -> Any:
        cold = self.sampler.init(position, key)
        levels = jax.tree.map(lambda x, y: x.at[0].set(y), state.levels, cold)
        return _state(levels, state.parity, state.journeys)

    def _level(self, settings: PyTree) -> Any:
        return self.sampler if settings is None else self.sampler.tuned(settings)

    def cold(self) -> Any:
        """The kernel of the target itself, as tuned."""
        return self._level(trees.take(self.settings, 0))

    def _reference_fn(self) -> LogDensity | None:
        return getattr(self.reference.value, "logdensity", self.reference.value)

    def step(self, key: PRNGKeyArray, state: TemperingState) -> tuple[TemperingState, Any]:
        key, n, reference = checks.key(key), self.betas.size, self._reference_fn()

        def move(i: Array, beta: Scalar, settings: PyTree, level: Any) -> Any:
            kernel = _with_measure(self._level(settings), is_cold=beta == 1)
            return kernel.tempered_step(noise.subkey(key, i), level, Heat(beta, reference))

        with accelerator.side_by_side(n):
            levels, infos = jax.vmap(move)(jnp.arange(n), self.betas, self.settings, state.levels)

        loglikelihoods = levels.logdensity
        if reference is not None:
            loglikelihoods -= jax.vmap(reference)(levels.position).astype(loglikelihoods.dtype)
        gaps = (self.betas[:-1] - self.betas[1:]).astype(loglikelihoods.dtype)
        log_odds = gaps * (loglikelihoods[1:] - loglikelihoods[:-1])
        rates = jnp.where(jnp.isnan(log_odds), 0, jnp.exp(jnp.minimum(log_odds, 0)))
        is_tried = jnp.arange(n - 1) % 2 == state.parity
        swaps = is_tried & (noise.uniform(key, n, n - 1, rates.dtype) < rates)
        order = jnp.arange(n) + jnp.diff(jnp.pad(swaps.astype(jnp.int32), 1))
        levels, journeys = trees.take((levels, state.journeys), order)

        round_trips = (journeys[-1] == _LEFT_COLD).astype(jnp.int32)
        journeys = journeys.at[0].set(jnp.where(journeys[0] == _UNMARKED, _UNMARKED, _LEFT_COLD))
        journeys = journeys.at[-1].set(_LEFT_HOT)

        state, info = _state(levels, 1 - state.parity, journeys), trees.take(infos, 0)
        stays = (1 - info.acceptance_rate) * (1 - is_tried[0] * rates[0])
        draws = (info.draws, info.draw_logdensities)
        if info.draws is not None:  # the last draw is the state, as for every sampler
            draws = jax.tree.map(lambda x, y: x.at[-1].set(y), draws, state[:2])
        return state, TemperingInfo(
            info.is_accepted | swaps[0],
            1 - stays,
            infos.num_nonfinite.sum(dtype=jnp.int32),
            info.tuning_rate,
            *draws,
            info.estimate,
            levels=infos,
            swap_rates=rates,
            round_trips=round_trips,
            log_ratios=gaps * loglikelihoods[1:],
        )

    def draw_start(self, key: PRNGKeyArray) -> Position | None:
        return getattr(self.reference.value, "sample", self.sampler.draw_start)(key)

    def observe(self, position: Position) -> PyTree:
        return self.sampler.observe(position)

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return self.sampler.densities(position, logdensity)

    def statistics(self, info: TemperingInfo) -> dict[str, Array]:
        cold = self.sampler.statistics(trees.take(info.levels, 0))
        ladder = {"swap_rates": info.swap_rates, "round_trips": info.round_trips}
        return cold | super().statistics(info) | ladder | {"log_evidence": info.log_ratios}

    def may_rest(self, position: Position) -> PyTree:
        return self.sampler.may_rest(position)

    def flaws(self, states: TemperingState, *, is_alone: bool) -> list[str]:
        reference = self._reference_fn()
        if reference is not None and not jnp.isfinite(jax.vmap(reference)(states.position)).all():
            return [
                "The target has mass where the ladder's reference has none: widen the reference."
            ]
        if np.any(states.journeys == _UNMARKED):
            return [
                "Some replicas of the ladder never reached its hot end, so it has made too few "
                "round trips to weigh the modes. Raise num_temperatures, or run longer."
            ]
        return []

    def work(self, info: TemperingInfo) -> Work:
        each = jax.vmap(lambda level: self.sampler.work(level))(info.levels)
        return each.side_by_side(self.betas.size).then(
            self.sampler.tempering_work().side_by_side(self.betas.size)
        )

    def start_work(self, state: TemperingState) -> Work:
        return self.sampler.start_work(trees.take(state.levels, 0))

    def cached_densities(self, state: TemperingState) -> Any:
        return self.sampler.cached_densities(trees.take(state.levels, 0))

    def probed(self, dials: PyTree, state: TemperingState, floor: Any, heat: Any = None) -> Any:
        def one(settings: PyTree, level: Any, beta: Scalar) -> Any:
            return self.sampler.probed(settings, level, floor, Heat(beta, self._reference_fn()))

        settings, levels, work = jax.vmap(one)(dials["levels"], state.levels, self.betas)
        state = _state(levels, state.parity, state.journeys)
        return dials | {"levels": settings}, state, work.side_by_side(self.betas.size)

    def parameters(self, state: TemperingState) -> dict[str, PyTree]:
        each = jax.vmap(lambda settings, level: self._level(settings).parameters(level))
        found = each(self.settings, state.levels)
        return {"betas": self.betas} | (found if isinstance(found, dict) else {"parts": found})

    def dials(self, state: TemperingState) -> dict[str, PyTree]:
        """Each level's own, and the logs of the gaps between the betas."""
        each = jax.vmap(lambda settings, level: self._level(settings).dials(level))
        log_gaps = jnp.log(self.betas[:-1] - self.betas[1:])
        return {"levels": each(self.settings, state.levels), "ladder": Dial(log_gaps)}

    def signals(self, state: TemperingState, info: TemperingInfo) -> dict[str, PyTree]:
        each = jax.vmap(lambda settings, *args: self._level(settings).signals(*args))
        levels = each(self.settings, state.levels, info.levels)
        return {"levels": levels, "ladder": Signal(info.swap_rates - info.swap_rates.mean())}

    def tuned(self, dials: dict[str, PyTree]) -> "ParallelTempering":
        rising = jnp.cumsum(jax.nn.softmax(dials["ladder"].value)[:0:-1])
        betas = jnp.concatenate([jnp.ones(1), jnp.minimum(rising[::-1], 1), jnp.zeros(1)])
        levels = jax.tree.map(  # warm-up gives one flag for all levels
            lambda x: Early(jnp.broadcast_to(x.value, betas.shape)) if isinstance(x, Early) else x,
            dials["levels"],
            is_leaf=lambda x: isinstance(x, Early),
        )
        return ParallelTempering(self.sampler, self.reference, betas, levels)


class WhitenedLadder(Whitened):
    def init_levels(self, positions: Position) -> Any:
        """The state with a start for each level, from cold to hot, on a leading axis."""
        positions = trees.as_arrays("positions", positions)
        _check_levels(positions, self.sampler.betas)
        white = [self.noise_of(trees.take(positions, i)) for i in range(self.sampler.betas.size)]
        return self.shown(self.sampler.init_levels(jnp.stack(white)))


def log_normaliser(sampler: Sampler) -> float:
    """What a ladder's likelihood leaves out of the density of the data."""
    nodes = jax.tree.leaves(sampler, lambda x: isinstance(x, trees.Opaque | densities.Density))
    return float(next((c for x in nodes if (c := densities.log_normaliser(x))), 0.0))


def _check_levels(positions: Position, betas: Array) -> None:
    if any(jnp.shape(x)[:1] != betas.shape for x in jax.tree.leaves(positions)):
        raise ValueError(
            f"Give a position for each of the {betas.size} temperatures, from cold to hot."
        )


def _with_measure(sampler: Any, *, is_cold: Array) -> Any:
    """Hot levels propose from the prior: a reference for the posterior would pin them down."""

    def choose(node: Any) -> Any:
        if not isinstance(node, WithReference) or node.reference is None:
            return node
        either = Either(is_cold, node.reference, node.prior)
        return trees.replace(node, reference=either, log_ratio=either.log_ratio(node.log_ratio))

    return jax.tree.map(choose, sampler, is_leaf=lambda node: isinstance(node, WithReference))
