"""Likelihoods against SciPy's densities, for every form of data and noise."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
import xarray
from scipy import stats

import jaxmp
from jaxmp import InverseProblem
from tests.helpers import KEY, result_of

pytestmark = pytest.mark.usefixtures("quick_compiling")
T = np.linspace(0, 1, 6)
Y = 2 * T + 1 + 0.1 * np.cos(9 * T)
IS_IN = np.array([True, True, False, True, True, False])
GAPS = np.where(IS_IN, Y, np.nan)
COV = 0.04 * np.exp(-3 * np.abs(T[:, None] - T))
PRIOR, Q = jaxmp.Gaussian([0.0, 0.0], 3.0), np.array([1.7, 1.2], np.float32)
line = lambda q: q[0] * T + q[1]
RESIDUAL = Y - line(Q)


def loglikelihood(problem):
    return jax.jit(lambda problem: problem.loglikelihood(Q))(problem)


@pytest.mark.parametrize(
    "data, missing",
    [
        (np.ma.masked_values(np.where(IS_IN, Y, -9.0), -9.0), "raise"),
        (np.ma.masked_invalid(GAPS.astype(">f8")), "raise"),
        (GAPS.tolist(), "drop"),
        (pandas.Series(GAPS, dtype="Float64"), "drop"),
        (xarray.DataArray(GAPS, {"time": T}), "drop"),
    ],
)
def test_gaps_are_left_out(data, missing):
    problem = InverseProblem(line, PRIOR, data, np.where(IS_IN, 0.1, np.nan), missing=missing)
    value, slope = jax.jit(jax.value_and_grad(problem.loglikelihood))(Q)
    r = RESIDUAL[IS_IN] / 0.1
    np.testing.assert_allclose(value, -0.5 * r @ r, rtol=1e-5)
    np.testing.assert_allclose(slope, [r @ T[IS_IN] / 0.1, r.sum() / 0.1], rtol=1e-4)


def test_a_masked_outlier_does_not_move_the_posterior():
    y = np.ma.masked_values(np.where(T > 0.9, -9.0, 2 * T + 1), -9.0)
    density, zero = InverseProblem(line, PRIOR, y, 0.1).logdensity, jnp.zeros(2)
    mean = -np.linalg.solve(
        *jax.jit(lambda q: (jax.hessian(density)(q), jax.grad(density)(q)))(zero)
    )
    x = np.stack([T, T**0], axis=1)[:5]
    np.testing.assert_allclose(
        mean, np.linalg.solve(x.T @ x + np.eye(2) / 900, x.T @ y.data[:5]), 1e-4
    )


@pytest.mark.parametrize(
    "make, shape",
    [
        (jaxmp.problems.skew_matrix, (2,)),
        pytest.param(jaxmp.problems.stokes_shape, (4,), marks=pytest.mark.slow),
        pytest.param(jaxmp.problems.advection_diffusion, (50, 2), marks=pytest.mark.slow),
    ],
)
def test_built_in_problems_honour_a_mask(make, shape):
    data = np.ma.masked_all(shape)
    data.data[...], data.flat[1] = -9, 0.3
    problem = make(data=data, noise_std=0.5)
    q = problem.prior.mean
    value, predicted = jax.jit(lambda q: (problem.loglikelihood(q), problem.forward(q)))(q)
    np.testing.assert_allclose(value, -2 * (predicted.ravel()[1] - 0.3) ** 2, rtol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-25])
def test_correlated_noise_with_gaps(unit):
    problem = InverseProblem(
        lambda q: unit * line(q), PRIOR, unit * GAPS, noise_cov=unit**2 * COV, missing="drop"
    )
    r, cov = RESIDUAL[IS_IN], COV[IS_IN][:, IS_IN]
    np.testing.assert_allclose(loglikelihood(problem), -0.5 * r @ np.linalg.solve(cov, r), 1e-4)

    def logpdf(keep):
        return stats.multivariate_normal(cov=cov[keep][:, keep]).logpdf(r[keep])

    left_out = [logpdf(np.arange(4) >= 0) - logpdf(np.arange(4) != i) for i in range(4)]
    pointwise = np.asarray(jax.jit(problem.pointwise_loglikelihood)(Q))
    np.testing.assert_allclose(pointwise[IS_IN] + np.log(unit), left_out, atol=1e-4)
    assert np.isnan(pointwise[~IS_IN]).all()


def test_unknown_noise_has_its_normaliser():
    data = {"a": GAPS, "b": Y}
    forward = lambda q: {"a": line(q), "b": line(q)}
    stds = {"a": lambda q: q[1], "b": 0.3}
    exact = (
        stats.norm.logpdf(RESIDUAL[IS_IN], 0, Q[1]).sum()
        + stats.norm(0, 0.3).logpdf(RESIDUAL).sum()
    )
    problem = InverseProblem(forward, PRIOR, data, stds, missing="drop")
    np.testing.assert_allclose(loglikelihood(problem), exact, rtol=1e-5)

    covs = {"a": lambda q: q[1] * COV, "b": COV}
    exact = stats.multivariate_normal(cov=Q[1] * COV[IS_IN][:, IS_IN]).logpdf(RESIDUAL[IS_IN])
    exact += stats.multivariate_normal(cov=COV).logpdf(RESIDUAL)
    problem = InverseProblem(forward, PRIOR, data, noise_cov=covs, missing="drop")
    np.testing.assert_allclose(loglikelihood(problem), exact, atol=1e-4)


def test_one_covariance_over_several_data_sets():
    data = xarray.Dataset({"b": ("x", Y[2:]), "a": ("y", Y[:2])})
    forward = lambda q: {"a": line(q)[:2], "b": line(q)[2:]}
    problem = InverseProblem(forward, PRIOR, data, noise_cov=COV)
    exact = -0.5 * RESIDUAL @ np.linalg.solve(COV, RESIDUAL)
    np.testing.assert_allclose(loglikelihood(problem), exact, rtol=1e-4)
    new = jax.jit(jax.vmap(lambda key: problem.simulate(key, Q)))(jax.random.split(KEY, 20_000))
    new = np.hstack([new["a"], new["b"]])
    np.testing.assert_allclose(np.cov(new.T), COV, atol=4 * 0.04 * np.sqrt(2 / 20_000))
    np.testing.assert_allclose(new.mean(axis=0), line(Q), atol=4 * 0.2 / np.sqrt(20_000))


def test_labelled_noise_is_placed_by_its_labels():
    data = xarray.DataArray([[1.0, 2.0], [3.0, 4.0]], {"site": ["a", "b"], "time": [0, 1]})
    by_site = xarray.DataArray([1.0, 10.0], {"site": ["a", "b"]})
    make = lambda data, std: InverseProblem(lambda q: jnp.zeros((2, 2)), PRIOR, data, std)
    np.testing.assert_allclose(loglikelihood(make(data, by_site)), -0.5 * 5.25, rtol=1e-6)
    with pytest.raises(ValueError, match="different labels"):
        make(data.to_pandas(), data.to_pandas()[::-1])


def test_new_data_compile_nothing(compilations):
    make = lambda y, index: InverseProblem(line, PRIOR, pandas.Series(y, index), 1, missing="drop")
    run = jax.jit(lambda problem: problem.loglikelihood(Q))
    first, second = make(GAPS, T), make(Y, T + 1)
    run(first)
    compilations.clear()
    np.testing.assert_allclose(run(second), -0.5 * RESIDUAL @ RESIDUAL, rtol=1e-5)
    assert not compilations


def test_data_may_be_traced():
    fn = lambda y: InverseProblem(line, PRIOR, y, noise_cov=COV, missing="drop").loglikelihood(Q)
    r, cov = RESIDUAL[IS_IN], COV[IS_IN][:, IS_IN]
    np.testing.assert_allclose(jax.jit(fn)(GAPS), -0.5 * r @ np.linalg.solve(cov, r), rtol=1e-4)


@pytest.mark.parametrize(
    "offset, noise",
    [
        (1e9, {"noise_std": 1}),
        (2459000.53, {"noise_std": 0.5}),
        (1e9, {"noise_std": lambda q: jnp.exp(q[0])}),
        (1e9, {"noise_cov": np.eye(6)}),
        (1e5, {"noise_cov": 1 + 1e-4 * np.eye(6)}),  # only the differences are precise
    ],
)
def test_data_that_float32_cannot_resolve_are_reported(offset, noise):
    InverseProblem(line, PRIOR, GAPS, missing="drop", **noise)
    with pytest.warns(UserWarning, match="float32 cannot resolve.*enable float64") as caught:
        InverseProblem(line, PRIOR, jnp.asarray(offset + Y), **noise)
    problem = InverseProblem(line, PRIOR, offset + np.asarray(Y, float), **noise)  # `infer` can
    with pytest.warns(UserWarning, match="float32 cannot resolve.*enable float64") as later:
        jaxmp.pcn(problem.loglikelihood, PRIOR)
    assert caught[0].filename == later[0].filename == __file__
    with jax.enable_x64():
        InverseProblem(line, PRIOR, offset + GAPS, missing="drop", **noise)


def test_an_infinite_prediction_is_a_counted_failure():
    """Diffrax fills the times that it did not reach with inf."""
    solve = lambda q: jnp.where(q[0] > 2, jnp.inf, line(q))
    loglikelihood = jax.jit(InverseProblem(solve, PRIOR, GAPS, 0.2, missing="drop").loglikelihood)
    assert np.isnan(loglikelihood(jnp.array([3.0, 1.0])))
    sampler = jaxmp.pcn(loglikelihood, PRIOR, rho=0)
    with pytest.warns(jaxmp.SamplingWarning) as caught:
        result = jaxmp.sample(KEY, sampler, Q, num_steps=2000, num_warmup=0)
    assert "NaN or +inf weight" in str(caught[0].message)
    failing = stats.binom(2000, stats.norm(0, 3).sf(2))
    assert abs(result.num_nonfinite[0] - failing.mean()) < 4 * failing.std()


def test_compiled_methods_can_be_called_inside_a_trace():
    problem = InverseProblem(line, PRIOR, Y, 0.2)
    sampler = jaxmp.pcn(jax.jit(problem.loglikelihood), PRIOR)
    step, keys = jax.jit(sampler.step), jax.random.split(KEY, 20)
    state, _ = jax.lax.scan(lambda x, key: step(key, step(keys[0], x)[0]), sampler.init(Q), keys)
    np.testing.assert_allclose(state.logdensity, problem.loglikelihood(state.position), rtol=1e-5)


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_std": 0.05},
        {"noise_std": lambda q: 0.05},
        {"noise_cov": 0.0025 * np.eye(6)},
        {"noise_cov": lambda q: 0.0025 * np.eye(6)},
        {"likelihood": lambda mean, q: dist.Normal(mean, 0.05)},
    ],
)
def test_the_density_of_the_data_is_the_same_however_the_noise_is_given(noise):
    problem = InverseProblem(line, PRIOR, GAPS, missing="drop", **noise)
    exact = stats.norm(0, 0.05).logpdf(RESIDUAL[IS_IN]).sum()
    np.testing.assert_allclose(loglikelihood(problem) + problem.log_normaliser, exact, atol=1e-4)
    at_hand = jax.jit(problem.loglikelihood)(Q, line(Q))
    np.testing.assert_allclose(at_hand, loglikelihood(problem), atol=1e-4)


def test_labelled_noise_is_placed_in_each_data_set():
    a = xarray.DataArray([[1.0, 2], [3, 4]], dims=("t", "x"))
    zero = lambda q: {"a": jnp.zeros((2, 2)), "b": jnp.zeros((2, 2))}
    over_t = xarray.DataArray([1.0, 10], dims="t")
    for b in (2 * a, 2 * a.T):
        problem = InverseProblem(zero, PRIOR, xarray.Dataset({"a": a, "b": b}), over_t)
        np.testing.assert_allclose(loglikelihood(problem), -13.125, rtol=1e-6)


def test_a_labelled_covariance_must_be_in_the_order_of_the_data():
    names = list("abcdef")
    data, cov = (
        pandas.Series(Y, names),
        pandas.DataFrame(COV * np.outer(1 + T, 1 + T), names, names),
    )
    exact = -0.5 * RESIDUAL @ np.linalg.solve(cov, RESIDUAL)
    problem = InverseProblem(line, PRIOR, data, noise_cov=cov)
    np.testing.assert_allclose(loglikelihood(problem), exact, rtol=1e-4)
    with pytest.raises(ValueError, match="noise_cov and data have different labels"):
        InverseProblem(line, PRIOR, data, noise_cov=cov.iloc[::-1, ::-1])
    with pytest.raises(ValueError, match="rows and columns in different orders"):
        InverseProblem(line, PRIOR, data, noise_cov=cov.iloc[::-1])


def test_a_black_boxes_masks_and_labels_count():
    assert np.isnan(jaxmp.black_box(lambda q: np.ma.log(q - 5))(0.0))
    assert jaxmp.black_box(lambda q: [-2.0])(0.0) == -2  # as UM-Bridge answers
    data = xarray.DataArray([[1.0, 2], [3, np.nan]], {"t": [0.1, 0.3], "x": ["a", "b"]})

    def value(output):
        box = jaxmp.black_box(lambda q: output)
        return InverseProblem(box, PRIOR, data, 1.0, missing="drop").loglikelihood(Q)

    assert value(data.T) == value(data.assign_coords(t=[0.1, 0.1 + 0.2])) == 0
    assert value(np.ma.masked_values([[1.0, 2], [3, -999]], -999)) == 0
    assert np.isnan(value(np.ma.masked_values([[1.0, -999], [3, 4]], -999)))
    for shuffled in (data[::-1], data.to_pandas().T):
        with pytest.raises(jaxmp.ModelError, match="different labels"):
            value(shuffled)


@pytest.mark.parametrize("noise", [{"noise_std": 0.2}, {"noise_cov": COV}])
def test_complex_data_are_their_two_parts(noise):
    wave = lambda q, xp=jnp: q[0] * xp.exp(1j * q[1] * T)
    data, parts = GAPS * (1 + 0.5j), lambda x: {"re": x.real, "im": x.imag}
    problem = InverseProblem(wave, PRIOR, data, missing="drop", **noise)
    twice = {name: {"re": x, "im": x} for name, x in noise.items()}
    twin = InverseProblem(lambda q: parts(wave(q)), PRIOR, parts(data), missing="drop", **twice)
    adjoint = lambda q, c: np.real([c @ wave(q, np) / q[0], c @ (1j * T * wave(q, np))])
    box = jaxmp.black_box(lambda q: wave(q, np), gradient=adjoint)
    boxed = InverseProblem(box, PRIOR, data, missing="drop", **noise)
    both = jax.jit(lambda x: jnp.hstack(jax.value_and_grad(x.loglikelihood)(Q)))
    np.testing.assert_allclose([both(problem), both(boxed)], [both(twin)] * 2, rtol=1e-4)
    np.testing.assert_allclose(problem.log_normaliser, twin.log_normaliser, rtol=1e-6)
    pointwise = jax.jit(lambda x: x.pointwise_loglikelihood(Q))
    np.testing.assert_allclose(pointwise(problem), sum(pointwise(twin).values()), atol=1e-3)
    new = jax.jit(jax.vmap(lambda key: problem.simulate(key, Q)))(jax.random.split(KEY, 5000))
    np.testing.assert_allclose([new.real.std(0), new.imag.std(0)], 0.2, rtol=0.04)
    with pytest.raises(TypeError, match="both real or both complex"):
        InverseProblem(wave, PRIOR, Y, **noise)


def test_counts_with_gaps_by_a_likelihood():
    counts = np.ma.masked_array([3, 5, -1, 9, 12, -1], ~IS_IN)
    poisson = lambda log_rate, q: dist.Poisson(jnp.exp(log_rate))
    problem = InverseProblem(line, PRIOR, counts, likelihood=poisson)
    rate = np.exp(line(Q))
    exact = stats.poisson(rate).logpmf(counts)[IS_IN]
    value, slope = jax.jit(jax.value_and_grad(problem.loglikelihood))(Q)
    np.testing.assert_allclose(value, exact.sum(), rtol=1e-5)
    np.testing.assert_allclose(slope[1], (counts - rate).sum(), rtol=1e-4)
    pointwise = np.asarray(jax.jit(problem.pointwise_loglikelihood)(Q))
    np.testing.assert_allclose(pointwise[IS_IN], exact, rtol=1e-5)
    assert np.isnan(pointwise[~IS_IN]).all()
    assert np.isnan(jax.jit(problem.loglikelihood)(Q, -np.inf * line(Q)))
    with pytest.raises(ValueError, match="whole numbers"):
        InverseProblem(line, PRIOR, Y, likelihood=poisson)
    with pytest.raises(ValueError, match=r"shape \(6, 6\) for data of shape \(6,\)"):
        InverseProblem(lambda q: line(q)[:, None], PRIOR, counts, likelihood=poisson)
    with pytest.raises(TypeError, match="must return the law of the data"):
        InverseProblem(line, PRIOR, Y, likelihood=lambda mean, q: mean.sum())


def test_a_law_of_ones_own_is_drawn_afresh_for_each_datum():
    class Laplace:
        def __init__(self, centre, q):
            self.log_prob = lambda y: -jnp.abs(y - centre) - np.log(2)
            self.sample = lambda key: centre + jax.random.laplace(key)

    problem = InverseProblem(lambda q: q[0], PRIOR, np.zeros(4000), likelihood=Laplace)
    np.testing.assert_allclose(loglikelihood(problem), 4000 * stats.laplace.logpdf(Q[0]), 1e-5)
    assert stats.kstest(jax.jit(problem.simulate)(KEY, Q), stats.laplace(Q[0]).cdf).pvalue > 1e-3


@pytest.mark.parametrize("is_complex", [False, True])
def test_arviz_gets_one_log_likelihood_for_each_event(is_complex):
    data, options = GAPS * (1 + 1j), {"noise_std": 0.2}
    forward = lambda q: line(q) * (1 + 1j)
    if not is_complex:
        data, forward = np.c_[GAPS, GAPS], lambda q: line(q)[:, None] * np.ones(2)
        options = {"likelihood": lambda mean, q: dist.Normal(mean, 0.2).to_event(1)}
    problem = InverseProblem(forward, PRIOR, data, missing="drop", **options)
    groups = result_of(np.tile(Q, (1, 8, 1))).to_arviz(problem, key=KEY)
    exact = 2 * stats.norm(0, 0.2).logpdf(RESIDUAL[IS_IN])
    np.testing.assert_allclose(groups.log_likelihood["y"][0, 0], exact, atol=1e-4)
    assert groups.posterior_predictive["y"].shape[2:] == groups.observed_data["y"].shape == (4, 2)
