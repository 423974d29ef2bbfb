"""How far the data lie from the model, against their noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import PyTree

from jaxmp.models.complex_numbers import as_real, from_real
from jaxmp.models.inverse import InverseProblem
from jaxmp.models.programs import Program, Trace
from jaxmp.results import predictions
from jaxmp.results.result import Result
from jaxmp.support import compiled, trees
from jaxmp.support.compiled import in_batches
from jaxmp.support.trees import Position

_MOST_DRAWS, _MOST_NUMBERS, _BATCH = 4000, 2**24, 64
# The mean of p-values is below α with a chance of at most 2α (Meng 1994), and there are two tests.
_ALPHA = 2.5e-4
_FAR = 1.2  # noise deviations: a smaller misfit does little harm, however many data show it
_NAMED = 3


class Fit(NamedTuple):
    """The model against the data, with a row for each draw. Complex data give two columns each.

    Attributes:
        means, deviations: of each datum's law.
        squares: the sum of the squared whitened residuals, if the noise is Gaussian.
        pointwise: each datum's log likelihood, given the other data.
    """

    means: Any
    deviations: Any
    squares: Any
    pointwise: Any

    def scores(self, problem: InverseProblem) -> np.ndarray:
        """The residuals in noise deviations; NaN where a datum is missing."""
        return (observations(problem) - self.means) / self.deviations


def observations(problem: InverseProblem) -> np.ndarray:
    leaves = jax.tree.leaves(jax.device_get(problem.data))
    parts = (as_real(np.where(np.isnan(y), y * np.nan, y)) for y in leaves)
    return np.concatenate([np.ravel(y) for y in parts], dtype=float)


def fit_at(problem: InverseProblem, q: Position, predicted: PyTree, pointwise: bool = False) -> Fit:
    """At rows of positions and of the forward map's outputs. It runs no model."""

    def one(row: tuple[Position, PyTree], problem: InverseProblem) -> Fit:
        means = trees.ravel(as_real(problem.mean_data(*row)))
        squares = None
        if (pieces := problem.misfit(False)) is not None:
            squares = jnp.sum(pieces.whiten(row[0], trees.ravel(problem._residuals(row[1]))) ** 2)
        terms = trees.ravel(problem.pointwise_loglikelihood(*row)) if pointwise else None
        return Fit(means, trees.ravel(problem.deviations(*row)), squares, terms)

    shapes = problem.prior.shapes
    shapes = shapes, jax.eval_shape(lambda q: problem.forward(q), shapes)
    program = Trace(one, shapes, problem).whole()
    size = int(np.clip(_MOST_NUMBERS // _BATCH // trees.size(shapes), 1, _BATCH))
    return in_batches(lambda *row: compiled.brief(_at_rows)(program, row), size, q, predicted)


def _at_rows(program: Program, rows: PyTree) -> PyTree:
    return jax.vmap(program)(rows)


def fit_of(result: Result, problem: Any, pointwise: bool = False) -> tuple[Any, Any, Fit]:
    """The problem in the draws' precision, an index of some draws, and the fit at those."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from infer or sample, got {type(result).__name__}.")
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"problem must be a jaxmp.InverseProblem, got {type(problem).__name__}.")
    draws = predictions.positions(result)
    index = predictions.spaced(
        draws, min(_MOST_DRAWS, max(_MOST_NUMBERS // trees.size(problem.data), 100))
    )
    with predictions.as_precise(problem, draws) as problem:
        q, predicted = predictions.forward(
            problem,
            trees.take(draws, index),
            trees.take(predictions.stored(result, problem), index),
        )
        return problem, index, fit_at(problem, q, predicted, pointwise)


def residuals(result: Result, problem: InverseProblem) -> PyTree:
    """The mean over the draws of (datum − model) / noise deviation, labelled as the data are.

    A sound model leaves most within ±2, with no pattern. A dropped datum gets NaN. After `infer`,
    no simulator is run.

    Examples:
        >>> forward = lambda q: q * jnp.ones(2)
        >>> problem = jaxmp.InverseProblem(forward, jaxmp.Gaussian(0.0, 9.0), [1.0, 3.0], 1.0)
        >>> result = jaxmp.infer(jax.random.key(0), problem)
        >>> jaxmp.residuals(result, problem).round().tolist()
        [-1.0, 1.0]
    """
    problem, _, fit = fit_of(result, problem)
    return like_data(problem, fit.scores(problem).mean(axis=0))


def like_data(problem: InverseProblem, values: np.ndarray) -> PyTree:
    data = jax.device_get(problem.data)
    structure: Any
    leaves, structure = jax.tree.flatten(as_real(data))
    parts = np.split(values, np.cumsum([y.size for y in leaves])[:-1])
    shaped = structure.unflatten(x.reshape(y.shape) for x, y in zip(parts, leaves, strict=True))
    return structure.unflatten(problem.labels.dressed(jax.tree.leaves(from_real(shaped, data))))


def owners(problem: InverseProblem) -> np.ndarray:
    """The datum that each column of a `Fit` belongs to."""
    counts = [np.full(y.size, 1 + np.iscomplexobj(y)) for y in jax.tree.leaves(problem.data)]
    return np.repeat(np.arange(trees.size(problem.data)), np.concatenate(counts))


def warning(problem: InverseProblem, fit: Fit) -> str | None:
    """Posterior predictive checks of the whole misfit and of the worst datum (Gelman et al. 1996).

    If the data come from the model, a draw's whitened residuals are standard normal.
    """
    seen = ~np.isnan(observations(problem))
    if not (count := int(seen.sum())):
        return None
    scores, size = fit.scores(problem)[:, seen], np.sqrt(np.mean(fit.squares) / count)
    in_all = scipy.special.chdtrc(count, fit.squares).mean()
    at_worst = np.minimum(2 * count * scipy.special.ndtr(-np.abs(scores).max(axis=1)), 1).mean()
    if not (at_worst < _ALPHA or (in_all < _ALPHA and size > _FAR)):
        return None
    means, names = scores.mean(axis=0), predictions.datum_names(problem)
    order = np.argsort(-np.abs(means))[:_NAMED]
    worst = ", ".join(f"{names[owners(problem)[seen][i]]} ({means[i]:+.1f})" for i in order)
    return (
        "The misfit is far beyond the noise, so the posterior is too sure of itself. The residuals "
        f"are {size:.3g} noise deviations in root mean square, and the worst are {worst}. Check "
        "those data, the model and the prior, or make the noise level an unknown. "
        "jaxmp.residuals has them all."
    )
