"""Other libraries' distributions keep their quantiles and densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmp import Prior

pytestmark = pytest.mark.usefixtures("quick_compiling")
TAIL = np.geomspace(1e-6, 0.49, 40)
Z = np.concatenate([special.ndtri(TAIL), [0], -special.ndtri(TAIL)[::-1]])
FAMILIES = [
    stats.beta(0.5, 0.5),
    stats.cauchy(1, 2),
    stats.gamma(0.1, scale=1e-12),
    stats.laplace_asymmetric(2),
    stats.truncnorm(-1e6, 1),
    *(
        pytest.param(law, marks=pytest.mark.slow)
        for law in (
            stats.beta(2.31, 0.63),
            stats.chi2(3),
            stats.expon(),
            stats.exponnorm(1.5),
            stats.genextreme(0.3),
            stats.gumbel_r(),
            stats.halfcauchy(scale=5),
            stats.halfnorm(scale=0.1),
            stats.invgamma(2),
            stats.laplace(),
            stats.levy(),
            stats.logistic(),
            stats.lognorm(2, scale=2e11),
            stats.loguniform(1e-15, 1e-5),
            stats.norm(3, 2),
            stats.pareto(1.2),
            stats.t(2),
            stats.triang(0.158),
            stats.uniform(-1, 3),
            stats.weibull_max(2),
            stats.weibull_min(0.7),
        )
    ),
]


def quantiles(law, z):
    return np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))


def mapped(prior, z):
    """T(z) and T′(z), for a prior of one number."""
    values = jax.jit(jax.vmap(jax.value_and_grad(lambda z: prior.point(z[None]))))(z)
    return [np.asarray(x, float) for x in values]


def assert_matches(prior, law, tolerance, z=Z):
    """Errors are relative to the quantile, or to its change over one standard deviation."""
    exact = quantiles(law, z)
    slope = np.exp(stats.norm.logpdf(z) - law.logpdf(exact))
    if prior.dtype == np.float32:
        z, exact, slope = (each[np.abs(exact) > 1e-37] for each in (z, exact, slope))
        slope_scale = np.maximum(slope, 0.1 * np.abs(law.median()))
    else:
        slope_scale = slope
    x, derivative = mapped(prior, z)
    np.testing.assert_array_less(np.abs(x - exact), tolerance * (np.abs(exact) + slope_scale))
    is_resolved = slope > 1e-4 * np.abs(exact)
    np.testing.assert_allclose(derivative[is_resolved], slope[is_resolved], rtol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("law", FAMILIES, ids=lambda law: law.dist.name)
def test_quantiles_match_scipy(law, x64):
    with jax.enable_x64(x64):
        assert_matches(Prior(law), law, 2e-7 if x64 else 2e-6)


@pytest.mark.parametrize("law", [stats.gamma(2), stats.t(5)], ids=lambda law: law.dist.name)
def test_far_tails(law):
    """A posterior may lie 20 standard deviations into a tail of its prior."""
    with jax.enable_x64():
        assert_matches(Prior(law), law, 1e-6, np.linspace(-20, 20, 81) + 0.01)


def test_any_noise_stays_strictly_inside_the_support():
    x, slope = mapped(Prior(stats.beta(0.2, 0.2)), np.linspace(-60, 60, 81))
    assert x.min() > 0 and x.max() < 1 and np.all(np.diff(x) >= 0) and np.isfinite(slope).all()


def test_density_and_inverse():
    law = stats.gamma([0.5, 2, 0.5], loc=[[0], [1]], scale=3)
    prior, x = Prior(law), np.array([[1e-6, 0.3, 40], [1.5, 70, 2]], np.float32)
    np.testing.assert_allclose(prior.logdensity(x), law.logpdf(x).sum(), rtol=1e-5)
    np.testing.assert_allclose(prior.whiten(x), -special.ndtri(law.sf(x)).ravel(), atol=1e-5)
    score = (np.array([0.5, 2, 0.5]) - 1) / (x - [[0], [1]]) - 1 / 3
    np.testing.assert_allclose(jax.grad(prior.logdensity)(x), score, rtol=2e-3)
    assert prior.logdensity(x - 1) == -np.inf and np.isnan(prior.whiten(x - 1)[0])


def test_location_and_scale_may_be_traced():
    median = lambda scale: Prior(stats.expon(scale=scale)).point(jnp.zeros(1))
    np.testing.assert_allclose(jax.jit(jax.grad(median))(3.0), np.log(2), rtol=1e-6)


def test_histograms_and_the_newer_kind():
    histogram = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=False)
    np.testing.assert_allclose(mapped(Prior(histogram), Z)[0], quantiles(histogram, Z), atol=1e-3)
    assert_matches(Prior(stats.exp(stats.Normal(mu=1, sigma=2))), stats.lognorm(2, 0, np.e), 2e-6)


NUMPYRO = [
    (lambda d: d.Gamma(0.5, 4.0), stats.gamma(0.5, scale=0.25)),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            (lambda d: d.Beta(2.0, 0.25), stats.beta(2, 0.25)),
            (lambda d: d.HalfCauchy(5.0), stats.halfcauchy(scale=5)),
            (lambda d: d.StudentT(3.0, 1e5, 2.0), stats.t(3, 1e5, 2)),
            (lambda d: d.LogNormal(-30.0, 0.5), stats.lognorm(0.5, scale=np.exp(-30))),
            (lambda d: d.TruncatedNormal(1.0, 0.5, low=0.0), stats.truncnorm(-2, np.inf, 1, 0.5)),
            (lambda d: d.Uniform(2.0, 5.0), stats.uniform(2, 3)),
            (lambda d: d.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        ]
    ),
]


@pytest.mark.parametrize("make, law", NUMPYRO)
def test_numpyro(make, law):
    from numpyro import distributions

    assert_matches(Prior(make(distributions)), law, 2e-6)


@pytest.mark.slow
def test_numpyro_batches():
    from numpyro import distributions

    rates = jnp.array([1.0, 4.0])
    prior = Prior(distributions.Exponential(rates).expand([3, 2]).to_event(2))
    np.testing.assert_allclose(prior.point(jnp.zeros(6)), np.log(2) / np.tile(rates, (3, 1)), 1e-6)
