"""`find_modes`: climb from many starts at once."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxmp.chains.driver import Session, Task, drive
from jaxmp.chains.progress import Status
from jaxmp.diagnostics.advice import SamplingWarning
from jaxmp.fitting import abilities, guesses, repeats
from jaxmp.fitting.likelihood import Likelihood
from jaxmp.fitting.modes import climbing, multistart, valleys
from jaxmp.fitting.modes.evolution import FULL_SIZE
from jaxmp.fitting.modes.multistart import Search
from jaxmp.fitting.modes.summits import Summits
from jaxmp.measures import noise
from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.models import target as targets
from jaxmp.support import checks, host
from jaxmp.support.trees import LogDensity

_FEWEST_EVALUATIONS = 100


def find_modes(
    key: PRNGKeyArray,
    model: Any,
    *,
    starts: Any = None,
    gradient: bool | None = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
    dtype: Any = None,
) -> Summits:
    """Find the summits of a posterior, by L-BFGS or an evolution strategy from many starts.

    It begins with a few climbs from the prior, and doubles them while summits that matter have
    been hit only once or twice. Later rounds also start from the best summits, partly redrawn or
    with like parameters swapped. The density is that of the prior's white noise.

    Args:
        model: anything with a `loglikelihood` and a `prior`, such as an `InverseProblem`.
        starts: guesses to climb from as well, stacked on a first axis.
        gradient: whether to climb by the gradient; by default, if there is one.
        max_evaluations: a limit on the work. It warns if that cuts the search short.
        progress: whether to show a bar; by default, only in a terminal or a notebook.
        dtype: as for `infer`.

    Returns:
        The summits, highest first, with `position`, `logdensity`, `hits` and `is_summit`, and the
        search's `num_climbs`, `num_evaluations` and `promise`.

    Examples:
        >>> problem = jaxmp.InverseProblem(jnp.square, jaxmp.Gaussian(0.1, 1.0), 4.0, 0.1)
        >>> jaxmp.find_modes(jax.random.key(0), problem).position.round().tolist()
        [2.0, -2.0]
    """
    if not (hasattr(model, "loglikelihood") and hasattr(model, "prior")):
        raise TypeError(
            "model must have a loglikelihood and a prior, as an InverseProblem or the value of "
            f"from_numpyro or from_logdensity has; got {type(model).__name__}."
        )
    key, (model, fn, prior) = checks.key(key), targets.parts("find_modes", model, None, None)
    checks.outside_traces("find_modes", key, fn, prior)
    if max_evaluations is not None:
        max_evaluations = checks.count("max_evaluations", max_evaluations, _FEWEST_EVALUATIONS)
    with Session.open(progress) as session, targets.opened(model, fn, prior, dtype) as target:
        starts = getattr(target.model, "starts", None) if starts is None else starts
        spent, rounds = repeats.check(key, target.fn, target.prior, max_evaluations)
        summits = search(
            key,
            target.fn,
            target.prior,
            gradient=abilities.may_use_gradient(target.fn, target.prior, gradient),
            starts=guesses.white_starts(key, target.source[1], starts),
            max_evaluations=max_evaluations and max_evaluations - spent,
            session=session,
        )
        position = jax.device_get(jax.vmap(target.prior.point)(summits.white))
    spent, rounds = spent + summits.num_evaluations, rounds + summits.num_rounds
    tally = summits.tally._replace(evaluations=spent, rounds=rounds)
    summits = dataclasses.replace(summits, prior=prior, tally=tally, position=position)
    if session.is_interrupted:
        warnings.warn("Interrupted: the search is incomplete.", SamplingWarning, stacklevel=2)
        return summits
    if not len(summits):
        raise ValueError(
            f"The log likelihood or its gradient was not finite at any of {summits.num_climbs:,} "
            "starts: mend it, give starts where it is finite, or set gradient=False."
            + host.last_rejection()
        )
    if not summits.is_complete:
        warnings.warn(cut_short(summits.search, max_evaluations), SamplingWarning, stacklevel=2)
    return summits


def search(
    key: PRNGKeyArray,
    fn: LogDensity,
    prior: WhiteNoiseMap,
    *,
    gradient: bool,
    starts: np.ndarray | None = None,
    max_evaluations: float | None = None,
    until_rival: bool = False,
    session: Session | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Summits:
    """`find_modes` on checked arguments and white starts, with no warning.

    Args:
        until_rival: whether to stop once two summits matter, for `learn` to go on from. With many
            unknowns that is dear, so summits on one ridge count as one.
    """
    likelihood = Likelihood(fn, prior, batch_size, mesh)
    seed = noise.seed(key)
    limit = math.inf if max_evaluations is None else max_evaluations
    state = Search.start(prior.white_size, None if starts is None else np.asarray(starts, float))
    task = _Searching(likelihood, seed, gradient, limit, until_rival)
    with contextlib.nullcontext(session) if session else Session.open(False) as session:
        likelihood.until(session)
        state = drive(task, state, session)
    has_slab, is_small = False, prior.white_size <= FULL_SIZE
    has_room = state.spent + valleys.SLAB_COST <= limit
    if until_rival and is_small and has_room and len(state.rivals.hits) == 1:
        landscape, rng = climbing.landscape_of(likelihood, gradient), np.random.default_rng(seed)
        has_slab = valleys.stands_on_a_slab(rng, landscape, state.rivals.position[0])
    return Summits(prior, state, likelihood.tally, state.is_settled(gradient), has_slab)


@dataclasses.dataclass(frozen=True)
class _Searching(Task[Search]):
    likelihood: Likelihood
    seed: list[int]
    gradient: bool
    limit: float
    until_rival: bool

    def advance(self, state: Search) -> Search:
        rng, left = np.random.default_rng([*self.seed, state.num_rounds]), self.limit - state.spent
        state = multistart.advance(rng, self.likelihood, self.gradient, state, left)
        if self.until_rival and self.gradient and self.likelihood.size > FULL_SIZE:
            return multistart.as_one_ridge(rng, self.likelihood, state, self.limit - state.spent)
        return state

    def is_finished(self, state: Search) -> bool:
        has_rival = self.until_rival and len(state.rivals.hits) > 1
        return has_rival or multistart.is_over(state, self.gradient, self.limit - state.spent)

    def may_pause(self, state: Search) -> bool:
        return state.num_rounds > 0

    def status(self, state: Search) -> Status:
        return Status("climbing", state.spent, note=f"{len(state.rivals.hits)} summits")


def cut_short(search: Search, max_evaluations: float | None) -> str:
    """The warning for a search that did not settle."""
    cure = "Give guesses as starts, or narrow the prior."
    return (
        f"The search for modes was cut short after {search.num_climbs:,} climbs, while it could "
        "still have found new ones, so mass may be missing. "
        + (cure if max_evaluations is None else "Raise max_evaluations.")
    )
