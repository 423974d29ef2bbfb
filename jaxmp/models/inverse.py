"""A Bayesian inverse problem: a forward map, a prior, and data with their noise."""

import itertools
import sys
import traceback
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.measures.references import check_prior
from jaxmp.models import data as reading
from jaxmp.models import forecasts as forecasting
from jaxmp.models import laws, noise
from jaxmp.models.complex_numbers import as_real, from_real, is_complex
from jaxmp.models.misfit import Misfit
from jaxmp.support import checks, constants, precision, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.densities import density
from jaxmp.support.trees import Position, Scalar

_roundings: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


class InverseProblem(trees.Node):
    """data = forward(q) + noise, with q ~ prior. The noise is Gaussian, or has a `likelihood`.

    The problem is a PyTree, so new data of the same shape compile nothing again.

    Args:
        forward: a JAX function of the position, or a `black_box`.
        prior: a `Gaussian` or a `Prior`.
        data: an array, masked or not; a pandas or xarray object; or a PyTree of data sets. It has
            exactly the shapes that `forward` returns. Masked entries are left out. The real and
            imaginary parts of complex data each have the noise that is given.
        noise_std: one standard deviation, one for each datum, or a function of the position that
            returns either. Each data set may have its own.
        noise_cov: in place of `noise_std`, a matrix over the flattened data, gaps included, or a
            function of the position that returns one. Each data set may have its own.
        likelihood: in place of either, `likelihood(prediction, q)` returns the law of the data:
            anything with `log_prob` and `sample`, or one for each data set. The prediction may
            then have any shapes.
        missing: "drop" leaves out data that are NaN, and "raise" refuses them.
        forecasts: the keys of `forward`'s dict that have no data. `infer` gives their value at
            each draw in `result.outputs`, and the problem's own `forward` leaves them out.

    Examples:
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
    likelihood: Any = eqx.field(default=None, kw_only=True)
    forecasts: tuple[str, ...] = eqx.field(
        default=(), kw_only=True, static=True, metadata={"changes_chain": False}
    )

    @convertible
    def __init__(
        self,
        forward: Callable[[Position], PyTree],
        prior: Any,
        data: PyTree,
        noise_std: PyTree = None,
        *,
        noise_cov: PyTree = None,
        likelihood: Callable[[PyTree, Position], Any] | None = None,
        missing: Literal["raise", "drop"] = "raise",
        forecasts: Sequence[str] = (),
    ) -> None:
        if sum(x is not None for x in (noise_std, noise_cov, likelihood)) != 1:
            raise ValueError("Give exactly one of noise_std and noise_cov, or else a likelihood.")
        self.data, is_observed, self.labels = reading.read(data, missing)
        self.is_observed = jax.tree.map(jnp.asarray, is_observed)
        self.prior, self.noise_std, self.correlated = check_prior("prior", prior), None, None
        self.likelihood = trees.as_optional_function("likelihood", likelihood)
        labels = self._like_data(self.labels.each)
        if noise_std is not None:
            self.noise_std = reading.read_std(noise_std, self.data, is_observed, self.labels)
        if noise_cov is not None:
            self.correlated = noise.factored(noise_cov, self.data, is_observed, labels)
        # A black box cannot know its own output's shape.
        self.forecasts = names = forecasting.checked(forecasts, self.data)
        if hasattr(forward, "returning"):
            if likelihood is None or (declared := getattr(forward, "output", None)) is None:
                forward = forward.returning(self.data, self.labels.each, names)
            elif names:
                shapes = {k: x for k, x in declared.value.items() if k not in names}
                forward = forward.returning(shapes, None, names)
        elif names:
            forward = forecasting.observed(
                trees.as_function("forward", forward), names, prior.shapes
            )
        self.forward = trees.as_function("forward", forward)
        self._check_model()
        if likelihood is None and (message := self._rounding()):
            _roundings[self] = message
            if not reading.has_float64(data) or constants.is_wide():
                self.check_precision()

    @density
    def loglikelihood(self, q: Position, predicted: PyTree = None) -> Scalar:
        """The log density of the data, less `log_normaliser`. NaN if the model failed.

        For fixed noise of covariance C that is −½ rᵀ C⁻¹ r, with r = data − forward(q). Pass
        `predicted` if you already have `forward(q)`.
        """
        predicted = self.forward(q) if predicted is None else predicted
        if self.likelihood is not None:
            value = sum(noise.total(x.log_prob(0)) for x in self._laws(q, predicted))
            return jnp.where(self._has_failed(predicted), jnp.nan, value)
        noises, structure = self._noises(q)
        pairs = zip(noises, structure.flatten_up_to(self._residuals(predicted)), strict=True)
        value = -0.5 * jnp.asarray(sum(noise.total(each.whiten(r) ** 2) for each, r in pairs))
        return self._normalised(value, noises) if self._has_unknown_noise() else value

    @density
    def logdensity(self, q: Position, predicted: PyTree = None) -> Scalar:
        """The log posterior, up to a constant."""
        log_prior = self.prior.logdensity(q)  # outside its support, the model may give NaN
        value = self.loglikelihood(q) if predicted is None else self.loglikelihood(q, predicted)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, value + log_prior)

    @property
    def log_normaliser(self) -> Any:
        """−½ log det 2πC if the noise is fixed, and else 0. Every evidence includes it.

        It is kept out of `loglikelihood`, where its size would cost float32 its digits.
        """
        if self.likelihood is not None or self._has_unknown_noise():
            return 0.0
        noises = self._noises(None)[0]
        if checks.is_traced(noises):
            return self._normalised(jnp.zeros(()), noises)
        with jax.enable_x64():
            return float(self._normalised(jnp.zeros(()), jax.tree.map(_in_float64, noises)))

    @precision.full()
    def pointwise_loglikelihood(self, q: Position, predicted: PyTree = None) -> PyTree:
        """Each datum's normalised log density given q and the other data; NaN where missing."""
        predicted = self.forward(q) if predicted is None else predicted
        if self.likelihood is not None:
            terms = (x.log_prob(jnp.nan) for x in self._laws(q, predicted))
            return self._like_data(terms)
        noises, structure = self._noises(q)
        pairs = zip(noises, structure.flatten_up_to(self._residuals(predicted)), strict=True)
        terms = structure.unflatten(each.pointwise(r) for each, r in pairs)
        terms = jax.tree.map(lambda x, y: x.sum(-1) if is_complex(y) else x, terms, self.data)
        return self._at_gaps(terms, jnp.nan)

    def mean_data(self, q: Position, predicted: PyTree) -> PyTree:
        """What the data are expected to be; NaN if their law does not say."""
        if self.likelihood is None:
            return predicted
        means = (laws.mean(x.law, x.data.shape) for x in self._laws(q, predicted))
        return self._like_data(means)

    @precision.full()
    def simulate(self, key: PRNGKeyArray, q: Position, predicted: PyTree = None) -> PyTree:
        """New data: `forward(q)`, or `predicted` if you already have it, with fresh noise."""
        key, predicted = checks.key(key), self.forward(q) if predicted is None else predicted
        if self.likelihood is not None:
            each = self._laws(q, predicted)
            draws = map(laws.Law.sample, each, jax.random.split(key, len(each)))
            return self._like_data(draws)
        (noises, structure), like = self._noises(q), as_real(self.data)
        white = trees.unravel(jax.random.normal(key, (trees.size(like),), trees.dtype(like)), like)
        pairs = zip(noises, structure.flatten_up_to(white), strict=True)
        errors = structure.unflatten(each.color(z) for each, z in pairs)
        return jax.tree.map(jnp.add, predicted, from_real(errors, self.data))

    def replicate(self, key: PRNGKeyArray, q: Position, predicted: PyTree) -> PyTree:
        """`simulate`, but a dropped datum's noise is drawn given that of the observed data.

        This is Matheron's rule: a free draw, plus the kriging of its gap from the true residuals.
        """
        new = self.simulate(key, q, predicted)
        if self.correlated is None or self.is_observed is None:
            return new
        noises, structure = self._noises(q)
        pairs = zip(noises, structure.flatten_up_to(self._residuals(new)), strict=True)
        shifts = from_real(structure.unflatten(each.kriged(r) for each, r in pairs), self.data)
        return jax.tree.map(
            lambda x, shift, is_in: jnp.where(is_in, x, x + shift), new, shifts, self.is_observed
        )

    def deviations(self, q: Position, predicted: PyTree) -> list[Array]:
        """The standard deviation of each datum's noise, in pieces that flatten like the data."""
        if self.likelihood is not None:
            return [laws.deviation(x.law, x.data.shape) for x in self._laws(q, predicted)]
        return [getattr(each, "sizes", each).std for each in self._noises(q)[0]]

    def misfit(self, has_prior: bool) -> Misfit | None:
        """The density in pieces, if the noise is Gaussian and no subclass has changed it."""
        names = ("loglikelihood", "logdensity")
        is_ours = all(getattr(type(self), x) is getattr(InverseProblem, x) for x in names)
        return (
            Misfit(trees.Opaque(self), has_prior) if is_ours and self.likelihood is None else None
        )

    def check_precision(self) -> None:
        """Warn if the data, as the kernels get them, are too coarse for their noise."""
        if self in _roundings:
            frames = traceback.walk_stack(sys._getframe(1))
            packages = (frame.f_globals.get("__package__") or "" for frame, _ in frames)
            inner = itertools.takewhile(lambda x: x.startswith(("jaxmp", "equinox")), packages)
            warnings.warn(_roundings[self], stacklevel=2 + len(list(inner)))

    def _check_model(self) -> None:
        q = self.prior.shapes
        with checks.written_in_jax("forward"):
            predicted = jax.eval_shape(lambda q: self.forward(q), q)
        if self.likelihood is None:
            self._check(predicted)
            with checks.written_in_jax("noise_std" if self.correlated is None else "noise_cov"):
                jax.eval_shape(lambda q: self._noises(q)[0], q)
            return
        with checks.written_in_jax("likelihood"):
            jax.eval_shape(lambda *x: [law.check() for law in self._laws(*x)], q, predicted)

    def _like_data(self, leaves: Any) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.data), leaves)

    def _laws(self, q: Position, predicted: PyTree) -> list[laws.Law]:
        return laws.each(self.likelihood(predicted, q), self.data, self.is_observed)

    def _has_failed(self, predicted: PyTree) -> Any:
        if trees.same_shapes(predicted, self.data):
            predicted = self._at_gaps(predicted, 0)
        return ~jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(predicted)]).all()

    def _normalised(self, value: Scalar, noises: list[Any]) -> Scalar:
        count = sum(each.num_data(value.dtype) for each in noises)
        return value - sum(each.log_det() for each in noises) - count * noise.LOG_SQRT_2PI

    def _has_unknown_noise(self) -> bool:
        return any(map(callable, jax.tree.leaves((self.noise_std, self.correlated), callable)))

    def _rounding(self) -> str | None:
        """Noise of an unknown level is taken at the centre of the prior."""
        prior, q = self.prior, None
        if self._has_unknown_noise():
            q = prior.point(jnp.zeros(prior.white_size, prior.dtype))
        try:
            noises, structure = self._noises(q)
        except ValueError:  # the covariance is singular just there
            return None
        return noise.rounding_warning(noises, structure.flatten_up_to(as_real(self.data)))

    def _check(self, predicted: PyTree) -> None:
        if not trees.same_shapes(predicted, self.data):
            raise ValueError(
                f"data has shape {trees.describe(self.data)} but forward returns "
                f"{trees.describe(predicted)}: reshape data to match, or make forward return only "
                "what was observed, or name its other entries in forecasts."
            )
        for y, g in zip(*map(jax.tree.leaves, (self.data, predicted)), strict=True):
            if is_complex(y) != jnp.issubdtype(jnp.result_type(g), jnp.complexfloating):
                raise TypeError(
                    f"data is {y.dtype} but forward returns {jnp.result_type(g)}: make both real "
                    "or both complex, with .real, jnp.abs or .astype(complex)."
                )

    def _residuals(self, predicted: PyTree) -> PyTree:
        """An infinite prediction is a failed solve, as Diffrax reports one, and so gives NaN."""
        self._check(predicted)
        residuals = as_real(self._at_gaps(jax.tree.map(jnp.subtract, self.data, predicted), 0))
        return jax.tree.map(lambda r: r + 0 * r, residuals)  # a `where` would not be vectorised

    def _at_gaps(self, values: PyTree, fill: float) -> PyTree:
        if self.is_observed is None:
            return values
        return jax.tree.map(lambda x, is_in: jnp.where(is_in, x, fill), values, self.is_observed)

    def _noises(self, q: Position) -> tuple[list[Any], Any]:
        return noise.at(q, self.noise_std, self.correlated, self.data, self.is_observed)


def _in_float64(x: Any) -> Any:
    return x if x.dtype == bool else np.asarray(x, float)
