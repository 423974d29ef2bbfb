"""`predict`: new data from the draws of a fit, at the same inputs or at others."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.chains.progress import Bar, Status
from jaxmp.measures.prior import Prior
from jaxmp.models.inverse import InverseProblem
from jaxmp.models.numpyro.model import NumPyroModel
from jaxmp.results import derived, predictions
from jaxmp.results.result import Result
from jaxmp.support import checks, host, precision, trees

_FEWEST_RUNS, _MOST_BATCHES = 64, 50  # of a black box: in a batch, and so between two reports


def predict(
    key: PRNGKeyArray,
    result: Result,
    model: Any,
    *,
    num_draws: int | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Posterior predictive draws, shaped (chain, draw, ...), perhaps at new inputs.

    An unknown that the draws lack, such as a new group's effect or a later step of a `scan`, is
    drawn from its prior given each draw. The values of the model's data are not fitted.

    Args:
        result: from `infer`, `sample` or `load`.
        model: an `InverseProblem`, or what `from_numpyro` or `from_pymc` gives. It has the
            unknowns of the fit in the same shapes, and may have other arguments.
        num_draws: the most draws to use, evenly spaced, over all chains. By default all.
        progress: whether to show a black box's runs; by default, only in a terminal or a notebook.

    Returns:
        For an `InverseProblem`, new data with their noise, in the structure of its data. Otherwise
        a dict of the observed sites, the new latent ones and the deterministic ones.

    Examples:
        >>> prior = jaxmp.Gaussian(0.0, 5.0)
        >>> line = lambda t, y: jaxmp.InverseProblem(lambda q: q * t, prior, y, 0.1)
        >>> result = jaxmp.infer(jax.random.key(0), line(1.0, 2.0))
        >>> round(float(jaxmp.predict(jax.random.key(1), result, line(3.0, 0.0)).mean()))
        6
    """
    key = checks.key(key)
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from infer, sample or load, got {type(result).__name__}."
        )
    if not isinstance(model, InverseProblem | NumPyroModel):
        raise TypeError(
            "model must be a jaxmp.InverseProblem, or come from from_numpyro or from_pymc; got "
            f"{type(model).__name__}."
        )
    draws = predictions.positions(result)
    if num_draws is not None:
        chains, length = jax.tree.leaves(draws)[0].shape[:2]
        total = checks.count("num_draws", num_draws)
        kept = np.linspace(length - 1, 0, min(max(total // chains, 1), length)).astype(int)[::-1]
        draws = jax.tree.map(lambda x: x[:total, kept], draws)
    with predictions.as_precise(model, draws) as model:
        if isinstance(model, NumPyroModel):
            return model.predict(key, draws)
        first, second = jax.random.split(key)
        draws = _with_new_unknowns(first, draws, model.prior)
        pairs = draws, _outputs(model, draws, progress)
        return derived.at_random(lambda key, pair: model.replicate(key, *pair), second, pairs)


def _with_new_unknowns(key: PRNGKeyArray, draws: PyTree, prior: Any) -> PyTree:
    """The entries of a `Prior` are independent, so a new one is drawn whatever the others are."""
    like = prior.shapes
    if isinstance(like, dict) and isinstance(draws, dict) and like.keys() & draws.keys():
        draws = {name: draws[name] for name in like if name in draws}
        if len(draws) < len(like) and isinstance(prior, Prior) and prior.transform is None:
            draws = derived.at_random(lambda key, _: prior.sample(key), key, draws) | draws
    ours, theirs = (
        {
            f"q{jax.tree_util.keystr(path)}": x.shape[rank:]
            for path, x in jax.tree.leaves_with_path(tree)
        }
        for tree, rank in ((draws, 2), (like, 0))
    )
    for name in (x for x in theirs | ours if ours.get(x) != theirs.get(x)):
        raise ValueError(
            f"{name} has shape {ours.get(name)} in the draws, and {theirs.get(name)} in the model. "
            "Keep its shape, and give any new unknowns an entry of their own in a Prior."
        )
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(draws))


def _outputs(problem: InverseProblem, draws: PyTree, progress: bool | None) -> PyTree:
    """Of the forward map. A black box is run once for each distinct draw."""
    if not host.calls_host(problem.forward, problem.prior.shapes):
        return derived.at_each(problem.forward, draws)
    leading = jax.tree.leaves(draws)[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    rows = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(flat)])
    _, distinct, places = np.unique(rows, return_index=True, return_inverse=True, axis=0)
    count, run, found = len(distinct), jax.jit(jax.vmap(lambda q: problem.forward(q))), []
    size = _FEWEST_RUNS * -(-count // (_FEWEST_RUNS * _MOST_BATCHES))
    with contextlib.closing(Bar(progress)) as bar, precision.full():
        bar.begin(status := Status("predict", 0, " runs", count))
        bar.write(f"predict: {count:,} runs of the black box. num_draws makes them fewer.")
        for start in range(0, count, size):
            found.append(host.run(run, trees.take(flat, distinct[start : start + size])))
            bar.show(status._replace(done=min(start + size, count)))
    return jax.tree.map(lambda *xs: np.concatenate(xs)[places.reshape(leading)], *found)
