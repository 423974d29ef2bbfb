"""The route for a model with a gradient: a few climbs, and then HMC under a learnt map."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmp.chains.stopping import RETRY_SHARE
from jaxmp.diagnostics.advice import MANY_DIVERGENCES
from jaxmp.fitting import abilities, hazards
from jaxmp.fitting.likelihood import Likelihood
from jaxmp.fitting.modes import climbing, find
from jaxmp.fitting.modes.summits import Summits, table
from jaxmp.inference import by_learning, by_surface, evidence, record
from jaxmp.inference.drawing import Ending, Plan, adopted, draw
from jaxmp.inference.request import Request
from jaxmp.measures import noise
from jaxmp.results.result import Result
from jaxmp.samplers.hmc.hilbert import hilbert_hmc
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import accelerator

_FEWEST_CHAINS, _MOST_CHAINS = 4, 32  # R-hat needs an ESS near 100 in each, however many they are
_NUM_WARMUP, _LONG_WARMUP = 300, 1200  # steps: about nutpie's, and about Stan's
_STEP_COST = 8  # gradients, about, in a step of warm-up
_FEWEST_STEPS = 32  # that a limit must leave
_VERY_LONG = 64  # gradients in a trajectory, at which the draws cost more than a long warm-up
_SEARCH_SHARE = 0.3  # of max_evaluations, at most
_NUM_GUESSES = 8  # that are climbed from
_REACH = 0.3  # of the prior's deviations: whole ones reach gradients of 1e187 under vague priors
_SMALL = 32  # unknowns, up to which a learnt mixture copes with what defeats HMC
_TINY = 8  # and up to which it takes half the time, most of which is compiling


def suits(request: Request) -> bool:
    """An angle is the direction of two numbers: its peak is a cone, at whose tip HMC diverges.

    Under a flat prior the posterior may lie further from its stand-in than annealing can go.
    """
    fewest = _SMALL if request.prior.circles else _TINY if request.prior.is_proper else 0
    return request.has_gradient and request.prior.white_size > fewest


def run(key: PRNGKeyArray, request: Request) -> Result:
    fn, prior, keys = request.loglikelihood_fn, request.prior, jax.random.split(key, 4)
    if request.adopts and (path := request.checkpoint("fit")) and path.is_dir():
        return by_learning.run(key, request)
    summits = find.search(
        keys[0],
        fn,
        prior,
        gradient=True,
        starts=None if request.starts is None else request.starts[:_NUM_GUESSES],
        max_evaluations=_SEARCH_SHARE * request.evaluations_left,
        until_rival=True,
        session=request.session,
        batch_size=request.batch_size,
        mesh=request.mesh,
    )
    searched = request.after(*summits.tally[:2])
    if summits.is_single:
        result, later = _one_mode(keys[1:], searched, summits)
    else:
        result, later = by_surface.attempt(keys[1], searched, summits.high)
    if result is None:
        since = np.subtract(later.spent, searched.spent)
        return by_learning.run(key, request.after(*since), summits)
    hits = summits.search.rivals.hits.sum() or summits.hits[:1].sum()
    result = result.replace(
        modes=table([1.0], [0.0], [hits]),
        method=f"{result.method}; {summits.promise}",
        warnings=(*hazards.failure_warning(summits.tally), *result.warnings),
    )
    return evidence.with_evidence(keys[3], request, result) if prior.is_proper else result


def _one_mode(
    keys: PRNGKeyArray, request: Request, summits: Summits
) -> tuple[Result | None, Request]:
    """The draws, unless a mixture should do better; and the request with that work done."""
    likelihood = request.likelihood()
    starts = _starts(keys[0], request, likelihood, summits)
    result = _chains(keys[1], request.after(*likelihood.tally[:2]), starts, summits)
    is_defeated = request.prior.white_size <= _SMALL and _needs_more(request, result)
    is_left = is_defeated or _is_spike(request, result, summits)
    return None if is_left else result, request.at(result)


def _is_spike(request: Request, result: Result, summits: Summits) -> bool:
    """Whether the mode stands far higher above the chains than a Gaussian's would.

    Its draws lie half a χ²(d) below it. In many dimensions an empty spike is too common to heed.
    """
    size, rivals = request.prior.white_size, summits.search.rivals
    if size > _SMALL or not len(rivals.hits) or result.status != Ending.CONVERGED:
        return False
    state = result.sampler.core_state(result.state)
    heights = np.asarray(state.logdensity) - 0.5 * np.sum(np.square(state.position), axis=-1)
    return bool(rivals.height[0] - np.median(heights) - size / 2 > 5 + 3 * math.sqrt(size / 2))


def _chains(key: PRNGKeyArray, request: Request, starts: Any, summits: Summits) -> Result:
    """Most need only a short warm-up. The rest get the surface, a long one, or shorter steps."""
    affordable = max(request.evaluations_left / len(starts) / _FEWEST_STEPS, 1)
    first, is_large = min(WARMUP.most_steps_at_first, affordable), request.prior.white_size > _SMALL
    plan = Plan(
        hilbert_hmc(request.loglikelihood_fn, request.prior, mean_length=first),
        f"hilbert_hmc, with {len(starts)} chains that learn one transport map",
        starts,
        _NUM_WARMUP if request.earlier is None else _NUM_WARMUP // 2,
        "nonlinear",
        _STEP_COST,
        is_final=False,
        may_retry=True,
        longest=_VERY_LONG,
        likelihood=request.likelihood(),
    )

    def again(count: int, last: Result, **changes: Any) -> Result:
        """A larger `ess` moves the ends of the last chains, so these are saved under their cost."""
        ends = last.sampler.core_state(last.state).position
        new, later = plan._replace(starts=ends, **changes), request.at(last)
        return draw(jax.random.fold_in(key, count), later, new, f"hmc-{last.num_evaluations}")

    if earlier := record.earlier_chains(request):
        whole = plan._replace(num_warmup=_LONG_WARMUP, may_retry=False, longest=math.inf)
        return adopted(key, request, whole._replace(is_final=True), earlier)
    result = draw(key, request, plan, "hmc")
    if _needs_more(request, result):
        found, later = by_surface.attempt(
            jax.random.fold_in(key, 3), request.at(result), summits.high, least=0
        )
        if found is not None:
            return found
        result = result.replace(num_evaluations=later.spent[0], num_rounds=later.spent[1])
        result = again(1, result, num_warmup=_LONG_WARMUP, is_final=is_large, longest=math.inf)
    if is_large and _needs_more(request, result) and _has_diverged(result):
        sampler = _with_half_steps(result.sampler)
        result = again(2, result, sampler=sampler, num_warmup=0, is_final=True, may_retry=False)
    return result


def _with_half_steps(sampler: Any) -> Any:
    """And twice as many: the usual cure for tight spots that warm-up met too seldom to heed."""
    halved = sampler.core.step_size / 2, sampler.core.length * 2
    return eqx.tree_at(lambda x: (x.core.step_size, x.core.length), sampler, halved)


def _needs_more(request: Request, result: Result) -> bool:
    """Whether the chains diverged or gave up, and there is room to try again."""
    if (
        not result.is_complete
        or (result.num_evaluations or 0) > RETRY_SHARE * request.max_evaluations
    ):
        return False
    return result.status == Ending.GAVE_UP or _has_diverged(result)


def _has_diverged(result: Result) -> bool:
    return bool(np.mean(result.means.get("diverging", 0)) > MANY_DIVERGENCES)


def _starts(
    key: PRNGKeyArray, request: Request, likelihood: Likelihood, summits: Summits
) -> np.ndarray:
    """Chains start at the mode, on its ridge, at guesses or near the prior's centre.

    The centre may be too far away to arrive from, so half of the chains first climb to about the
    typical set. A climb may go down the neck of a funnel. Warm-up keeps the chains with the mass.
    """
    count = _num_chains(request)
    rng = np.random.default_rng(noise.seed(key))
    points = _REACH * rng.standard_normal((count, likelihood.size))
    if request.earlier is None:
        limit = _SEARCH_SHARE * request.evaluations_left / 4
        points[count // 2 :] = climbing.part_way(rng, likelihood, points[count // 2 :], limit)
    for row, summit in enumerate(summits.search.ridge[: count - 1], 1):
        points[row] = summit
    if request.starts is not None:
        points[-len(request.starts) :] = request.starts[:count]
    values, gradients = likelihood.with_gradients(points)
    is_sound = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    if request.earlier is None and summits.is_summit[0]:
        is_sound[0] = False
    return np.where(is_sound[:, None], points, summits.white[0]).astype(likelihood.dtype)


def _num_chains(request: Request) -> int:
    """As many as cost no more time than a few, unless a limit counts their evaluations."""
    fn, prior = request.loglikelihood_fn, request.prior
    count = min(abilities.width(fn, prior), request.batch_size or _MOST_CHAINS, _MOST_CHAINS)
    if accelerator.is_default():
        origin = jax.ShapeDtypeStruct((prior.white_size,), prior.dtype)
        count = min(count, accelerator.most_at_once(jax.grad(lambda z: fn(prior.point(z))), origin))
    affordable = request.evaluations_left / (4 * _NUM_WARMUP * _STEP_COST)
    return int(max(_FEWEST_CHAINS, min(count, affordable)))
