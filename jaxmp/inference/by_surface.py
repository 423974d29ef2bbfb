"""The route for a ridge too thin and curved for a transport map: HMC on the data's surface."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmp.fitting.likelihood import Likelihood
from jaxmp.fitting.modes import climbing
from jaxmp.fitting.modes.summits import Summits
from jaxmp.inference.drawing import Ending, Plan, draw
from jaxmp.inference.request import Request
from jaxmp.measures import noise, student
from jaxmp.models.inverse import InverseProblem
from jaxmp.results.result import Result
from jaxmp.samplers.hmc.lifted import surface_hmc
from jaxmp.support import compiled, host, trees

_NUM_CHAINS, _NUM_WARMUP = 4, 50  # there is only a step size to tune
_MOST_CHAINS, _NUM_PROBES = 8, 16
_JACOBIANS, _RUNS = 12, 70  # for an effective draw on the surface, whatever the noise
_GRADIENTS = 30  # for one of ordinary HMC, at least, for each width by which the ridge bends
_THIN = 12  # widths, within which a mixture follows the ridge, and gives the evidence too
_MOST_ENTRIES = 2**20  # of a Jacobian, which each step factorises
_TRIAL_ESS, _TRIAL_R_HAT = 100, 1.1  # at which chains from distant summits have met


def attempt(key: PRNGKeyArray, request: Request, summits: Summits) -> tuple[Result | None, Request]:
    """The draws, if the surface pays and its chains meet; and the request with that work done.

    Climbs stall on such a ridge, at summits that are one mode if chains pass between them.
    """
    sampler, cost, request = _kernel(key, request, summits)
    if sampler is None:
        return None, request
    starts = _far_apart(summits).astype(request.prior.dtype)
    method = f"surface_hmc, with {len(starts)} chains on a thin ridge"
    plan = Plan(sampler, method, starts, _NUM_WARMUP, True, cost // 2, is_traced=False)
    limit = request.spent.evaluations + cost * _TRIAL_ESS * len(starts)
    trial = request.replace(ess=_TRIAL_ESS, r_hat=_TRIAL_R_HAT, keep=None, max_evaluations=limit)
    first = draw(key, trial, plan, f"surface-{request.spent.evaluations}")
    if first.is_complete and first.status != Ending.CONVERGED:
        return None, request.at(first)
    ends = first.sampler.core_state(first.state).position
    plan = plan._replace(sampler=first.sampler, starts=ends, num_warmup=0)
    name = f"surface-{first.num_evaluations}"
    return draw(jax.random.fold_in(key, 1), request.at(first), plan, name), request


def _kernel(key: PRNGKeyArray, request: Request, summits: Summits) -> tuple[Any, int, Request]:
    """The kernel and its evaluations for an effective draw, if ordinary HMC would take more."""
    model, size = request.model, request.prior.white_size
    misfit = model.misfit(False) if isinstance(model, InverseProblem) else None
    if misfit is None or not len(summits) or request.prior.circles:
        return None, 0, request
    if size * trees.size(misfit.data) > _MOST_ENTRIES:
        return None, 0, request
    sampler: Any = surface_hmc(model)
    cost, likelihood = _JACOBIANS * sampler.core.passes + _RUNS, request.likelihood()
    if request.evaluations_left < cost * _TRIAL_ESS * (_MOST_CHAINS + _NUM_CHAINS):
        return None, 0, request
    bend = _bend(np.random.default_rng(noise.seed(key)), likelihood, sampler.core, summits)
    pays = bend > max(_THIN, cost / _GRADIENTS)
    return sampler if pays else None, cost, request.after(*likelihood.tally[:2])


def _bend(rng: np.random.Generator, likelihood: Likelihood, kernel: Any, summits: Summits) -> float:
    """By how many of its own widths the ridge leaves the draws of a Gauss-Newton fit."""
    top = summits.white[0]
    slopes = np.asarray(host.run(_jacobian, kernel, top), float)
    likelihood.count(kernel.passes, 1, 0)
    if not np.isfinite(slopes).all():
        return 0
    _, strengths, directions = np.linalg.svd(slopes, full_matrices=False)
    fit = student.proposal(top, directions, (1 + strengths**2) ** -0.5)
    white = rng.standard_normal((_NUM_PROBES, len(top)))
    falls = summits.logdensity[0] - climbing.landscape_of(likelihood, True)(fit.color(white, 1))[0]
    excess = (2 * falls - np.sum(white**2, axis=1))[np.isfinite(falls)]
    return math.sqrt(max(np.median(excess), 0)) if len(excess) else 0


@compiled.jit
def _jacobian(kernel: Any, z: Array) -> Array:
    misfit, point = kernel.misfit, kernel.logdensity_fn.prior.point
    whitened = lambda y: misfit.whiten(point(z), misfit.residuals(point(y)))  # noqa: E731
    return kernel.derivatives.jacobian(whitened, z)[0]


def _far_apart(summits: Summits) -> np.ndarray:
    """The highest end, and then each time the one that is furthest from those taken."""
    ends = summits.search.ends
    points = ends.position[ends.height > ends.floor]
    taken, gaps = [], np.full(len(points), np.inf)
    for _ in range(min(len(points), _MOST_CHAINS)):
        taken.append(points[gaps.argmax()])
        gaps = np.minimum(gaps, np.sum((points - taken[-1]) ** 2, axis=1))
    return np.resize(taken, (max(len(taken), _NUM_CHAINS), points.shape[1]))
