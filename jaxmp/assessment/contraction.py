"""How much the data have narrowed each unknown."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy

from jaxmp.results import export, predictions
from jaxmp.results.result import Result
from jaxmp.support import precision
from jaxmp.support.trees import Position

_MOST_DRAWS, _FEWEST_DRAWS, _BATCH_NUMBERS = 2**14, 2**11, 2**22


def prior_draws(prior: Any, count: int) -> Iterator[Position]:
    """In batches, each a Latin hypercube in the prior's white noise (McKay et al. 1979)."""
    if not getattr(prior, "is_proper", True):
        raise ValueError("The prior is flat, so it has no spread: give each unknown a proper one.")
    rng, size = np.random.default_rng(0), int(np.clip(_BATCH_NUMBERS // prior.white_size, 8, count))
    point = jax.jit(jax.vmap(lambda z: prior.point(z)))
    for _ in range(-(-count // size)):
        strata = rng.permuted(np.tile(np.arange(size), (prior.white_size, 1)), axis=1).T
        white = scipy.special.ndtri((strata + rng.uniform(1e-6, 1 - 1e-6, strata.shape)) / size)
        with precision.full():
            yield jax.device_get(point(white.astype(prior.dtype)))


def identifiability(result: Result, problem: Any) -> Any:
    """A DataFrame with a row for each scalar: its `prior_sd`, its `sd` and its `contraction`.

    The contraction is 1 − variance / prior variance: near 0 if the data say nothing of the
    scalar, and near 1 if they pin it. The prior's variance comes from its draws. No model is run.

    Args:
        problem: the `InverseProblem`, or any other model with a `prior`.

    Examples:
        >>> problem = jaxmp.InverseProblem(lambda q: q[0], jaxmp.Gaussian([0, 0], 1), 0.5, 0.1)
        >>> result = jaxmp.infer(jax.random.key(0), problem)
        >>> (jaxmp.identifiability(result, problem).contraction > 0.9).tolist()
        [True, False]
    """
    import pandas

    if not isinstance(result, Result) or not hasattr(problem, "prior"):
        raise TypeError("identifiability takes the result of infer or sample, and then its model.")
    draws = predictions.positions(result)
    with predictions.as_precise(problem, draws) as problem:
        prior, sums, first = problem.prior, np.zeros((3, 1)), None
        draws = predictions.parameters(problem, draws, prior.shapes)
        count = np.clip(_BATCH_NUMBERS // prior.white_size, _FEWEST_DRAWS, _MOST_DRAWS)
        for batch in prior_draws(prior, int(count)):
            x = predictions.as_rows(batch)
            x = x - (first := x[0] if first is None else first)
            sums = sums + [np.sum(~np.isnan(x), 0), np.nansum(x, 0), np.nansum(x**2, 0)]
    arrays = result.replace(draws=draws).variables()
    names = [export.coordinate(k, i) for k, x in arrays.items() for i in np.ndindex(x.shape[2:])]
    sd = np.nanstd(predictions.as_rows(predictions.pooled(list(arrays.values()))), axis=0, ddof=1)
    with np.errstate(all="ignore"):  # a constant has no contraction
        prior_sd = np.sqrt(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2)
        contraction = np.where(prior_sd > 0, 1 - (sd / prior_sd) ** 2, np.nan)
    return pandas.DataFrame({"prior_sd": prior_sd, "sd": sd, "contraction": contraction}, names)
