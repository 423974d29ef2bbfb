"""What a few trials of the model decide: its route, and the form in which it is posed.

The choices are plain JSON, since a folder keeps them for good.
"""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmp.fitting import repeats
from jaxmp.fitting.likelihood import Likelihood
from jaxmp.inference import (
    by_emulation,
    by_gradient,
    by_surface,
    centring,
    record,
    rescaling,
    trial,
)
from jaxmp.inference.request import Request
from jaxmp.measures import noise

Choices = dict[str, Any]
_TRIAL_SHARE = 0.2  # of max_evaluations, at most


def choose(key: PRNGKeyArray, request: Request) -> Choices:
    rng, likelihood = np.random.default_rng(noise.seed(key)), request.likelihood()
    checked = repeats.check(key, request.loglikelihood_fn, request.prior, request.max_evaluations)
    fault, centred, limit = None, None, _TRIAL_SHARE * request.max_evaluations
    if request.has_gradient:
        fault = trial.fault_of_gradient(rng, likelihood, limit)
        centred = None if fault else centring.choose(rng, request, likelihood, limit)
    tried = request.replace(has_gradient=request.has_gradient and fault is None)
    rescaled, spent = rescaling.choose(rng, tried, limit - likelihood.tally.evaluations)
    likelihood.count(*checked.then(spent), 0)
    route = _route(rng, tried, likelihood, limit)
    choices: Choices = {"route": route, "work": likelihood.tally[:2], "fault": fault}
    choices |= {"centred": centred, "rescaled": rescaled}
    record.write(request, choices)
    return choices


def _route(rng: np.random.Generator, request: Request, model: Likelihood, limit: float) -> str:
    """Use what the model gives."""
    if by_emulation.suits(request):
        return "emulation"
    is_steep = by_gradient.suits(request) or by_surface.is_likely(rng, request, model, limit)
    return "gradient" if is_steep else "learning"


def posed(request: Request, choices: Choices) -> tuple[Request, list[str]]:
    """The request as the route gets it, and what `method` is to say of that."""
    fault, centred, remarks = choices["fault"], choices.get("centred"), []
    request = request.after(*choices["work"]).replace(
        has_gradient=request.has_gradient and not fault, adopts=choices.get("adopts", False)
    )
    if centred and (other := centring.centred(request, **centred)):
        request, remarks = other, [f"with {', '.join(centred['sites'])} in the centred form"]
    if choices.get("rescaled"):
        request = rescaling.rescaled(request, **choices["rescaled"])
    remarks += ["in float32"] * (request.prior.dtype == np.float32)
    return request, remarks + [f"with no gradient, since {fault}"] * bool(fault)
