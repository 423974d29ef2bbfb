"""NumPyro's distributions, read through their densities: few of them have a quantile function."""

import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.marginals import from_scipy, quadrature
from jaxmp.measures.marginals.marginal import Marginals
from jaxmp.support import checks


def is_distribution(value: Any) -> bool:
    """Whoever has made one has imported NumPyro, so this need not."""
    library = sys.modules.get("numpyro.distributions")
    return library is not None and isinstance(value, library.Distribution)


def convert(name: str, value: Any) -> Gaussian | Marginals:
    library, shape = sys.modules["numpyro.distributions"], value.shape()
    while isinstance(value, library.ExpandedDistribution | library.Independent):
        value = value.base_dist
    if value.support.is_discrete:
        raise TypeError(from_scipy.discrete(name))
    if type(value) is library.Normal:
        return from_scipy.normal(value.loc, value.scale, shape)
    if type(value) is library.MultivariateNormal and len(shape) == 1:
        return Gaussian(value.mean, cov=value.covariance_matrix)
    if value.event_shape:
        raise TypeError(from_scipy.multivariate(name))
    if isinstance(value, library.ImproperUniform | library.Delta | library.Unit):
        raise TypeError(f"{name} is not a proper, continuous law: give a wide or narrow one.")
    if checks.is_traced(value):
        raise TypeError(f"{name} has a traced parameter: shift and scale a fixed one in Prior.map.")
    batch, count = value.batch_shape, math.prod(value.batch_shape)

    def rows(x: Any) -> np.ndarray:
        return np.asarray(x, float).reshape(-1, count).T

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        precise = jax.tree.map(_in_float64, value)
        log_prob = jax.jit(lambda law, x: law.log_prob(x))
        draws = jax.jit(lambda law: law.sample(jax.random.key(0), (200,)))(precise)
        lower, upper = (
            rows(np.broadcast_to(getattr(precise.support, bound, default), batch))
            for bound, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        )
        laws = quadrature.laws_of(
            lambda x: rows(log_prob(precise, x.T.reshape(-1, *batch))),
            lower,
            upper,
            rows(np.quantile(draws, [0.1, 0.5, 0.9], axis=0)),
            tolerance=1e-4,
        )
    if laws is None:
        raise ValueError(
            f"The density of {name} does not integrate to 1: check its parameters, or give a "
            "SciPy distribution."
        )
    return Marginals(name, laws, np.arange(count).reshape(batch), np.zeros(shape))


def _in_float64(leaf: Any) -> Any:
    return leaf if np.asarray(leaf).dtype == bool else jnp.asarray(np.asarray(leaf, np.float64))
