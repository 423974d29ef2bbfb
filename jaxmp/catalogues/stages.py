"""The stages of one data set's posterior, as pure functions of the prior's white noise."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.catalogues.family import Family
from jaxmp.catalogues.fit import Fit
from jaxmp.combinators import smc_weights
from jaxmp.combinators.smc import smc
from jaxmp.measures import noise
from jaxmp.measures.gaussian import Gaussian
from jaxmp.moves.selection import in_turn, usable
from jaxmp.samplers.pcn import pcn
from jaxmp.support import precision, trees

CHAINS = 4
_PARTICLES, _MOVES, _MOST_STAGES = 256, 2, 200  # the particles are for each six unknowns
_POINTS = 4  # for each particle: of either sample that a refit reads
_CLIMBS, _CLIMB_STEPS, _AROUND = 24, 40, 5
_RUGGED, _MOST_LOOKS = 0.03, 8  # the search goes on while this share of its points cross a valley
_DEPTH = 6.0  # a summit so far below the highest holds one draw in 400, if it is as wide
_RHO, _EM_STEPS, _REFITS = 0.3, 2, 4
_MOST_WEIGHT = 8  # of a point in a refit, over the mean: weights are truncated (Ionides 2008)
_WARMUP = 32  # draws of a chain that are dropped


class Approximation(NamedTuple):
    """A fit, and points that roughly follow the posterior."""

    fit: Fit
    points: Array
    loglikelihoods: Array
    num_evaluations: Any


class Draws(NamedTuple):
    """Chains, and the log weights for bridge sampling: of a fit's own draws, and of the chains'."""

    values: PyTree
    acceptance_rate: Array
    fresh: Any
    posterior: Any
    log_normaliser: Any
    surprise: Array  # the log of how much worse the search's best point was covered than most


class Effort(eqx.Module):
    """A chain stores `length` draws, each after `thin` steps."""

    thin: Any
    length: int = eqx.field(static=True)


def num_points(family: Family) -> int:
    """Of a sample that a refit reads. The search evaluates twice as many at once."""
    return _POINTS * _PARTICLES * math.ceil(family.size / 6)


def _weigh(family: Family, data: PyTree, points: Array) -> Array:
    return jax.vmap(lambda z: usable(family.loglikelihood((z, data))))(points)


@precision.full()
def approximate(family: Family, key: PRNGKeyArray, data: PyTree) -> Approximation:
    """Tempered SMC, whose moves are pCN around a mixture that follows the particles."""
    count = num_points(family) // _POINTS
    prior = Gaussian(jnp.zeros(family.size, family.dtype), 1.0)

    def tempering(fit: Fit | None) -> Any:
        kernel = pcn(lambda z: family.loglikelihood((z, data)), prior, rho=_RHO, reference=fit)
        return smc(kernel, num_particles=count, num_moves=_MOVES)

    def stage(carry: Any) -> Any:
        k, state, fit = carry
        values = state.log_ratios
        beta = smc_weights.next_beta(state.beta, values, jnp.ones_like(values), 0.5)
        weights = smc_weights.increments(values, beta - state.beta)
        fit = fit.refitted(state.particles, weights, beta * values, _EM_STEPS)
        return k + 1, tempering(fit).step_to(noise.subkey(key, k), state, beta)[0], fit

    first = tempering(None).init(noise.subkey(key, -1))
    goes_on = lambda carry: (carry[1].beta < 1) & (carry[0] < _MOST_STAGES)  # noqa: E731
    stages, state, fit = jax.lax.while_loop(goes_on, stage, (0, first, Fit.around(first.particles)))
    points, values = (jnp.concatenate([x] * _POINTS) for x in (state.particles, state.log_ratios))
    return Approximation(fit, points, values, count * (1 + _MOVES * stages))


def _search(family: Family, key: PRNGKeyArray, data: PyTree, known: Approximation) -> Any:
    """Summits that the fit may lack, their log likelihoods, and the evaluations that it took.

    Each climb tries known points with one, some or all of their coordinates drawn anew from the
    prior. Of those that a valley parts from their known point (Ursem 1999), it starts from the one
    that the fit covers worst.
    """
    import optax

    size, keys = family.size, jax.random.split(key, 3)
    third = max(size, _CLIMBS // 3)
    shape = 3 * third, len(known.points) // (3 * third), size
    some = jax.random.bernoulli(keys[0], 0.5, (third, size))
    is_new = jnp.vstack([np.eye(size, dtype=bool)[np.arange(third) % size], some, some | True])

    def look(carry: Any) -> Any:
        k, _, best = carry
        rows = jax.random.randint(noise.subkey(keys[1], k), shape[:2], 0, len(known.points))
        drawn = noise.normal(keys[2], k, math.prod(shape), family.dtype).reshape(shape)
        new = jnp.where(is_new[:, None], drawn, known.points[rows])
        both = jnp.stack([new, (known.points[rows] + new) / 2])
        values = _weigh(family, data, both.reshape(-1, size)).reshape(both.shape[:-1])
        heights = values - (both**2).sum(axis=-1) / 2
        is_apart = heights[1] < heights[0]
        scores = jnp.where(is_apart, jax.vmap(known.fit.log_weights_of)(new, values[0]), -jnp.inf)
        found = trees.take((scores, new, values[0]), (jnp.arange(len(new)), scores.argmax(axis=1)))
        best = jax.vmap(trees.where)(found[0] >= best[0], found, best)
        return k + 1, is_apart.mean() > _RUGGED, best

    none = jnp.full(shape[0], -jnp.inf, family.dtype)
    carry = 0, True, (none, jnp.zeros((shape[0], size), family.dtype), none)
    looks, _, found = jax.lax.while_loop(lambda x: x[1] & (x[0] < _MOST_LOOKS), look, carry)
    best, work = found[1:], looks * 2 * shape[0] * shape[1]
    if not family.has_gradient:
        return *best, work
    # A longer first step would throw the coordinates that were kept out of their own mode.
    first = known.fit.scales[known.fit.log_weights.argmax()].min()
    optimiser = optax.rprop(first, eta_plus=1.4, min_step_size=0.0, max_step_size=0.5)

    def step(carry: Any, _: None) -> Any:
        z, state, (top, top_value) = carry
        value, slope = jax.value_and_grad(lambda z: family.loglikelihood((z, data)))(z)
        is_higher = usable(value) - z @ z / 2 > top_value - top @ top / 2
        change, state = optimiser.update(jnp.nan_to_num(z - slope), state)
        return (z + change, state, trees.where(is_higher, (z, value), (top, top_value))), None

    def climb(start: Any) -> Any:
        carry = start[0], optimiser.init(start[0]), start
        return jax.lax.scan(step, carry, length=_CLIMB_STEPS)[0][2]

    return *jax.vmap(climb)(best), work + shape[0] * _CLIMB_STEPS


@precision.full()
def sample(
    shared: tuple[Family, Effort], key: PRNGKeyArray, data: PyTree, before: Approximation
) -> tuple[Approximation, Draws]:
    """Search for modes, fit again, and run chains under the frozen fit.

    The first starts at the point that the fit covers worst. If that is a mode or a tail which the
    others seldom reach, it sticks there, and the chains disagree.
    """
    (family, effort), count = shared, len(before.points)
    summits, tops, searched = _search(family, noise.subkey(key, 1), data, before)
    # Points around each summit show a component that is too narrow for its mode.
    k = before.fit.log_weights.argmax()
    axes = before.fit.directions[k]
    white = noise.normal(key, 2, _AROUND * summits.size, family.dtype).reshape(
        _AROUND, *summits.shape
    )
    near = jnp.vstack(list(summits + white @ (axes.T * before.fit.scales[k]) @ axes))
    summits, tops = jnp.vstack([summits, near]), jnp.append(tops, _weigh(family, data, near))
    highest = (before.loglikelihoods - (before.points**2).sum(axis=1) / 2).max()
    is_high = tops - (summits**2).sum(axis=1) / 2 > highest - _DEPTH
    places = jnp.where(is_high, count - 1 - jnp.arange(len(tops)), count)
    points = before.points.at[places].set(summits, mode="drop")
    values = before.loglikelihoods.at[places].set(tops, mode="drop")
    usual = jnp.median(before.fit.log_weights_of(points, values)[:: count // 64])
    surprise = jnp.where(is_high, before.fit.log_weights_of(summits, tops), -jnp.inf).max() - usual
    before = before._replace(points=points, loglikelihoods=values)

    def improve(k: Array, carry: Any) -> Any:
        """Population Monte Carlo (Cappé et al. 2008), which keeps the earlier points too."""
        old = carry[0]
        fresh = old.fit.sample(noise.subkey(key, -1 - 2 * k), count)
        points = jnp.vstack([fresh, old.points])
        values = jnp.append(_weigh(family, data, fresh), old.loglikelihoods)
        logs = old.fit.log_weights_of(points, values)
        cap = jax.nn.logsumexp(logs[:count]) + math.log(_MOST_WEIGHT / count)
        weights = jax.nn.sigmoid(logs - cap)
        fit = old.fit.refitted(points, weights, values, _EM_STEPS)
        uniform = noise.uniform(key, -2 - 2 * k, 1, family.dtype)[0]
        rows = smc_weights.systematic(uniform, weights, CHAINS)
        rows = rows.at[0].set(fit.log_weights_of(points, values).argmax().astype(rows.dtype))
        # The heaviest draws are kept, once each: a component would shrink onto copies.
        heaviest = jax.lax.top_k(logs[:count], count // (2 * _REFITS))[1]
        places = k * len(heaviest) + jnp.arange(len(heaviest))
        kept = (x[count:].at[places].set(x[heaviest]) for x in (points, values))
        starts = points[rows], values[rows]
        return Approximation(fit, next(kept), next(kept), 0), old.fit, logs[:count], starts

    carry = (
        before._replace(num_evaluations=0),
        before.fit,
        values,
        (points[:CHAINS], values[:CHAINS]),
    )
    (fit, *_), source, fresh, starts = jax.lax.fori_loop(0, _REFITS, improve, carry)
    z, heights, rates = _chains(family, effort, noise.subkey(key, 0), data, fit, starts)
    keys = jax.random.split(noise.subkey(key, 3), (CHAINS, effort.length))
    show = jax.vmap(jax.vmap(lambda z, key: family.show((z, data, key))))
    shown, constant = show(z, jax.random.key_data(keys))
    posterior = jax.vmap(source.log_weights_of)(z, heights)
    rows = jnp.linspace(heights.size - 1, 0, count).astype(int)
    kept = z.reshape(heights.size, -1)[rows], heights.ravel()[rows]
    work = (
        before.num_evaluations
        + searched
        + len(near)
        + _REFITS * count
        + CHAINS * (_WARMUP + effort.length) * effort.thin
    )
    draws = Draws(shown, rates, fresh, posterior, constant[0, 0], surprise)
    return Approximation(fit, *kept, work), draws


def _chains(
    family: Family, effort: Effort, key: PRNGKeyArray, data: PyTree, fit: Fit, starts: Any
) -> tuple[Array, Array, Array]:
    """The draws, log likelihoods and acceptance rates of independence samplers.

    Their proposals do not depend on the chain, so a whole block of them is weighed at once.
    """
    shape = CHAINS, _WARMUP + effort.length

    def block(k: Array, carry: Any) -> Any:
        here, draws, rate = carry
        new = fit.sample(noise.subkey(key, k), shape)
        values = _weigh(family, data, new.reshape(-1, family.size)).reshape(shape)
        cloud = jax.vmap(trees.prepend)(here, (new, values))
        logs = jax.vmap(fit.log_weights_of)(*cloud)
        uniforms = noise.uniform(key, -1 - k, math.prod(shape), family.dtype).reshape(shape)
        indices, rates = jax.vmap(in_turn)(uniforms, logs[:, 0], logs[:, 1:])
        path = trees.take(cloud, (jnp.arange(CHAINS)[:, None], indices))
        steps = (_WARMUP + 1 + jnp.arange(effort.length)) * effort.thin - 1 - k * shape[1]
        found = trees.take(path, (slice(None), jnp.clip(steps, 0, shape[1] - 1)))
        draws = jax.vmap(jax.vmap(trees.where), (None, 0, 0))(steps >= 0, found, draws)
        return trees.take(path, np.s_[:, -1]), draws, rate + rates.mean(axis=1) / effort.thin

    room = jax.tree.map(lambda x: jnp.repeat(x[:, None], effort.length, axis=1), starts)
    carry = starts, room, jnp.zeros(CHAINS, family.dtype)
    _, draws, rate = jax.lax.fori_loop(0, effort.thin, block, carry)
    return *draws, rate
