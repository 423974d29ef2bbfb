"""Simulation-based calibration (Talts et al. 2018), judged as by Säilynoja et al. (2022)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.catalogues.each import infer_each
from jaxmp.measures import noise
from jaxmp.models import target
from jaxmp.models.inverse import InverseProblem
from jaxmp.models.numpyro.model import NumPyroModel, from_numpyro
from jaxmp.support import checks, constants, trees
from jaxmp.support.trees import Position

LEVELS = 100  # a rank is the number of 99 draws that lie below the truth
_LEAST_CONVERGED = 0.9


def check_calibration(
    key: PRNGKeyArray,
    model: Any,
    *,
    num_sets: int = 500,
    simulate: Callable[[PRNGKeyArray, Position], PyTree] | None = None,
    false_alarm: float = 0.001,
    **options: Any,
) -> Any:
    """Draw truths from the prior, simulate data, fit each set, and test the ranks of the truths.

    They are uniform if the simulation, the likelihood and the sampler all agree. If they are not,
    the `AssertionError` has them as its `ranks`, for `plots.calibration`.

    Args:
        model: an `InverseProblem`, or what `from_numpyro` gives. Its data give only their shapes
            and their gaps.
        simulate: `simulate(key, position)` makes one data set in JAX, in place of the model's own.
        false_alarm: the most probability with which a sound model fails.
        options: `ess`, `batch_size`, `mesh`, `checkpoint`, `progress` and `dtype` of `infer_each`.

    Returns:
        A DataFrame of ranks from 0 to 99, with a row for each set that converged and a column for
        each scalar.
    """
    import pandas

    if not isinstance(model, InverseProblem | NumPyroModel):
        raise TypeError(
            "model must be a jaxmp.InverseProblem, or come from from_numpyro; got "
            f"{type(model).__name__}."
        )
    if not model.prior.is_proper:
        raise ValueError("Truths are drawn from the prior: give every unknown a proper one.")
    checks.require("false_alarm", false_alarm, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    key, count = checks.key(key), checks.count("num_sets", num_sets, 10)
    with target.opened(model, model.loglikelihood, model.prior, options.get("dtype")) as opened:
        if not isinstance(opened.fn, target.Traced):
            raise TypeError("check_calibration compiles its model, and so cannot take a black box.")
        model, keys = opened.model, jax.random.split(noise.subkey(key, 0), count)
        simulated = jax.vmap(lambda key: _simulated(key, model, simulate))
        constants.traced(simulated, keys)
        truths, data = jax.device_get(jax.jit(simulated)(keys))
        options["dtype"] = opened.prior.dtype
        results = infer_each(
            noise.subkey(key, 1), lambda y: _given(model, y), data, keep=None, **options
        )

    rng, is_used, columns = np.random.default_rng(noise.seed(key)), results.table["converged"], []
    for truth, x in zip(*map(jax.tree.leaves, (truths, results.draws)), strict=True):
        x = x.reshape(count, x.shape[1] * x.shape[2], -1)
        x = x[:, np.linspace(0, x.shape[1] - 1, LEVELS - 1).astype(int)].astype(float)
        truth = truth.reshape(count, 1, -1)
        is_tied = np.isclose(x, truth, 4 * np.finfo(options["dtype"]).eps, 0)
        columns.append((~is_tied & (x < truth)).sum(axis=1) + rng.integers(1 + is_tied.sum(axis=1)))
    ranks = pandas.DataFrame(np.hstack(columns), results.index, results.about["scalars"])[is_used]
    ranks.attrs["false_alarm"] = false_alarm
    if is_used.mean() < _LEAST_CONVERGED:
        raise _failure(f"Only {len(ranks)} of {count} sets converged. {results.warnings[0]}", ranks)
    low, high = band(len(ranks), false_alarm / ranks.shape[1])
    if off := [k for k, x in ranks.items() if np.any((below(x) < low) | (below(x) > high))]:
        raise _failure(
            f"The ranks of the truths are not uniform for {', '.join(off[:10])}, so the posteriors "
            "are not those of the simulation. plots.calibration(error.ranks) shows how.",
            ranks,
        )
    return ranks


def _failure(message: str, ranks: Any) -> AssertionError:
    error = AssertionError(message)
    error.ranks = ranks  # type: ignore[attr-defined]
    return error


def _simulated(key: PRNGKeyArray, model: Any, simulate: Any) -> tuple[Position, PyTree]:
    """A NumPyro model draws its own truth, since its `prior` may hold stand-ins."""
    first, second = jax.random.split(key)
    if isinstance(model, NumPyroModel):
        reading = model.prior.reading
        sites = reading.predict(first, {}, [])
        truth = {
            k: sites[k] for k in (*model.prior.shapes, *reading.discrete_names, *reading.unread)
        }
        return truth, simulate(second, truth) if simulate else {k: sites[k] for k in model.data}
    truth = model.prior.point(noise.normal(first, 0, model.prior.white_size, model.prior.dtype))
    data = (simulate or model.simulate)(second, truth)
    if not trees.same_shapes(data, model.data):
        raise ValueError(
            f"simulate must return the shapes of the model's data, {trees.describe(model.data)}; "
            f"got {trees.describe(data)}."
        )
    return truth, jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), data, model.data)


def _given(model: Any, data: PyTree) -> Any:
    """The model with other data."""
    if isinstance(model, InverseProblem):
        return trees.replace(model, data=data)
    from numpyro import handlers

    return from_numpyro(handlers.condition(model.prior.reading.model, data))


def below(ranks: Any) -> np.ndarray:
    """How many ranks are under 1, 2, ..., `LEVELS`."""
    return np.bincount(ranks, minlength=LEVELS).cumsum()


def band(count: int, false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on `below` that so many uniform ranks leave, anywhere, with at most this chance.

    They are binomial quantiles of one level, which is found by bisection. The ranks' counts are
    independent Poisson variables given their sum, so the chance is a chain of convolutions.
    """
    from scipy import stats

    shares, rate = np.arange(1, LEVELS + 1) / LEVELS, count / LEVELS
    steps = stats.poisson.pmf(np.arange(int(rate + 10 * rate**0.5 + 20)), rate)

    def bounds(level: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = stats.binom.interval(1 - level, count, shares)
        return low.astype(int), high.astype(int)

    def chance(level: float) -> float:
        masses, start = np.ones(1), 0
        for low, high in zip(*bounds(level), strict=True):
            masses, start = np.convolve(masses, steps)[low - start : high + 1 - start], low
        return 1 - masses.sum() / stats.poisson.pmf(count, count)

    safe, unsafe = false_alarm / LEVELS, false_alarm
    for _ in range(8):
        middle = (safe * unsafe) ** 0.5
        safe, unsafe = (middle, unsafe) if chance(middle) <= false_alarm else (safe, middle)
    return bounds(safe)
