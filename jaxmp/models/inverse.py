"""A Bayesian inverse problem with Gaussian noise."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.measures.references import check_prior
from jaxmp.models import data as reading
from jaxmp.models import noise
from jaxmp.models.misfit import Misfit
from jaxmp.support import checks, failures, trees
from jaxmp.support.trees import Position, Scalar

_MOST_ROUNDING = 0.25  # the length of the whitened rounding errors


class InverseProblem(trees.Node):
    """data = forward(q) + noise, with q ~ prior and Gaussian noise.

    The problem is a PyTree, so new data of the same shape compile nothing again.

    Args:
        forward: a JAX function of the position, or a `black_box`.
        prior: a `Gaussian` or a `Prior`.
        data: an array, masked or not; a pandas or xarray object; or a PyTree of data sets. It has
            exactly the shapes that `forward` returns. Masked entries are left out.
        noise_std: one standard deviation, one for each datum, or a function of the position that
            returns either. Each data set may have its own.
        noise_cov: in place of `noise_std`, a matrix over the flattened data, gaps included, or a
            function of the position that returns one. Each data set may have its own.
        missing: "drop" leaves out data that are NaN, and "raise" refuses them.

    Example:
        >>> problem = jaxmp.InverseProblem(jnp.sin, jaxmp.Gaussian(0.0, 1.0), 0.5, 0.25)
        >>> float(problem.loglikelihood(0.0))
        -2.0
    """

    forward: Callable[[Position], PyTree]
    prior: Any
    data: PyTree  # NaN where missing
    noise_std: PyTree
    correlated: PyTree  # `noise_cov`, with each fixed matrix factored
    is_observed: PyTree  # None if no datum can be missing
    labels: reading.Labels = eqx.field(static=True, metadata={"changes_chain": False})

    def __init__(
        self,
        forward: Callable[[Position], PyTree],
        prior: Any,
        data: PyTree,
        noise_std: PyTree = None,
        *,
        noise_cov: PyTree = None,
        missing: Literal["raise", "drop"] = "raise",
    ) -> None:
        if (noise_std is None) == (noise_cov is None):
            raise ValueError("Give exactly one of noise_std and noise_cov.")
        self.data, is_observed, self.labels = reading.read(data, missing)
        self.is_observed = jax.tree.map(jnp.asarray, is_observed)
        self.prior, self.noise_std, self.correlated = check_prior("prior", prior), None, None
        if noise_cov is None:
            self.noise_std = reading.read_std(noise_std, self.data, is_observed, self.labels)
        else:
            self.correlated = _factored(noise_cov, self.data, is_observed)
        if hasattr(forward, "returning"):  # a black box cannot know its own output's shape
            forward = forward.returning(self.data)
        self.forward = trees.as_function("forward", forward)
        q = prior.shapes
        with checks.written_in_jax("forward"):
            self._check(jax.eval_shape(lambda q: self.forward(q), q))
        with checks.written_in_jax("noise_std" if noise_cov is None else "noise_cov"):
            jax.eval_shape(lambda q: self._noises(q)[0], q)
        self._warn_of_rounding()

    def loglikelihood(self, q: Position) -> Scalar:
        """−½ rᵀ C⁻¹ r, for the residual r = data − forward(q) and the noise's covariance C.

        The normaliser −½ log det 2πC is added if the noise depends on q, and only then.
        """
        noises, structure = self._noises(q)
        pairs = zip(noises, structure.flatten_up_to(self._residuals(self.forward(q))), strict=True)
        value = -0.5 * jnp.asarray(sum(noise.total(each.whiten(r) ** 2) for each, r in pairs))
        if not self._has_unknown_noise():
            return value
        count = trees.size(self.data)
        if self.is_observed is not None:
            count = sum(x.sum(dtype=value.dtype) for x in jax.tree.leaves(self.is_observed))
        return value - sum(each.log_det() for each in noises) - count * noise.LOG_SQRT_2PI

    def logdensity(self, q: Position) -> Scalar:
        """The log posterior, up to a constant."""
        log_prior = self.prior.logdensity(q)  # outside its support, the model may give NaN
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, self.loglikelihood(q) + log_prior)

    def pointwise_loglikelihood(self, q: Position, predicted: PyTree = None) -> PyTree:
        """Each datum's normalised log density given q and the other data; NaN where missing.

        Pass `predicted` if you already have `forward(q)`.
        """
        noises, structure = self._noises(q)
        residuals = self._residuals(self.forward(q) if predicted is None else predicted)
        pairs = zip(noises, structure.flatten_up_to(residuals), strict=True)
        return self._at_gaps(structure.unflatten(each.pointwise(r) for each, r in pairs), jnp.nan)

    def simulate(self, key: PRNGKeyArray, q: Position, predicted: PyTree = None) -> PyTree:
        """New data: `forward(q)`, or `predicted` if you already have it, plus fresh noise."""
        noises, structure = self._noises(q)
        white = jax.random.normal(checks.key(key), (trees.size(self.data),), trees.dtype(self.data))
        pairs = zip(noises, structure.flatten_up_to(trees.unravel(white, self.data)), strict=True)
        errors = structure.unflatten(each.color(z) for each, z in pairs)
        return jax.tree.map(jnp.add, self.forward(q) if predicted is None else predicted, errors)

    def _misfit(self, method: str) -> Misfit | None:
        """That density in pieces, unless a subclass has made it something else."""
        names = ("loglikelihood", "logdensity")
        is_ours = all(getattr(type(self), x) is getattr(InverseProblem, x) for x in names)
        if not (is_ours and method in names):
            return None
        return Misfit(trees.Opaque(self), has_prior=method == "logdensity")

    def _has_unknown_noise(self) -> bool:
        return any(map(callable, jax.tree.leaves((self.noise_std, self.correlated), callable)))

    def _warn_of_rounding(self) -> None:
        """Noise of an unknown level is taken at the centre of the prior."""
        prior, q = self.prior, None
        if self._has_unknown_noise():
            q = prior.point(jnp.zeros(prior.white_size, prior.dtype))
        try:
            noises, structure = self._noises(q)
        except ValueError:  # the covariance is singular just there
            return
        if checks.is_traced((noises, self.data)):
            return
        pairs = zip(noises, structure.flatten_up_to(self.data), strict=True)
        if (size := math.hypot(*(each.rounding(y) for each, y in pairs))) > _MOST_ROUNDING:
            warnings.warn(
                f"{trees.dtype(self.data)} cannot resolve the data against their noise: rounding "
                f"moves them by up to {size:.2g} standard deviations in all, which distorts the "
                "posterior. Subtract an offset from the data and the model, or enable float64.",
                stacklevel=6,  # past Equinox's constructor
            )

    def _check(self, predicted: PyTree) -> None:
        if not trees.same_shapes(predicted, self.data):
            raise ValueError(
                f"data has shape {trees.describe(self.data)} but forward returns "
                f"{trees.describe(predicted)}: reshape data to match, or make forward return only "
                "what was observed."
            )

    def _residuals(self, predicted: PyTree) -> PyTree:
        self._check(predicted)
        residuals = jax.tree.map(lambda y, g: failures.marked(y - g), self.data, predicted)
        return self._at_gaps(residuals, 0)

    def _at_gaps(self, values: PyTree, fill: float) -> PyTree:
        if self.is_observed is None:
            return values
        return jax.tree.map(lambda x, is_in: jnp.where(is_in, x, fill), values, self.is_observed)

    def _noises(self, q: Position) -> tuple[list[Any], Any]:
        """The noise on each independent part of the data, and the tree of those parts."""

        def at_q(name: str, tree: PyTree) -> PyTree:
            value = lambda x: trees.as_arrays(name, x(q)) if callable(x) else x  # noqa: E731
            return jax.tree.map(value, tree, is_leaf=callable)

        if self.correlated is None:
            stds = trees.broadcast("noise_std", at_q("noise_std", self.noise_std), self.data)
            stds, structure = jax.tree.flatten(stds)
            return list(
                map(noise.Independent, stds, _parts(structure, self.is_observed))
            ), structure
        factored = _factored(at_q("noise_cov", self.correlated), self.data, self.is_observed)
        return jax.tree.flatten(factored, is_leaf=_is_settled)


def _is_settled(node: Any) -> bool:
    return isinstance(node, noise.Correlated) or callable(node)


def _parts(structure: Any, is_observed: PyTree) -> list[PyTree]:
    if is_observed is None:
        return [None] * structure.num_leaves
    return structure.flatten_up_to(is_observed)


def _factored(cov: PyTree, data: PyTree, is_observed: PyTree) -> PyTree:
    """`cov` with its matrices factored. Functions wait for a position."""

    def factor(matrix: Any, *part: PyTree) -> Any:
        if callable(matrix):
            return trees.as_function("noise_cov", matrix)
        if isinstance(matrix, noise.Correlated):
            return matrix
        return noise.correlated(matrix, *part)

    matrices, structure = jax.tree.flatten(cov, lambda x: _is_settled(x) or trees.is_numbers(x))
    parts = reading.under("noise_cov", structure, data), _parts(structure, is_observed)
    return jax.tree.unflatten(structure, map(factor, matrices, *parts))
