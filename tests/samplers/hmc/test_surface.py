"""`surface_hmc` is exact on curved ridges, takes every Gaussian noise, and arrives from afar."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from jaxmp.samplers.hmc.surface import Surface
from jaxmp.testing import check_invariance
from tests.helpers import KEY, chain_z_scores

A, DATA = np.array([[1, 0.5], [-0.3, 1], [0.8, 0.8]]), np.array([1.0, -0.5, 0.6])


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def white(size):
    return jaxmp.Gaussian(jnp.zeros(size), 1.0)


def waves():
    """More unknowns than data, and so many folds that a solve often lands on another."""
    return jaxmp.InverseProblem(lambda q: q[1] + jnp.sin(3 * q[0]), white(2), 0.3, 0.2)


def spiral():
    """More data than unknowns, and a noise that depends on them."""
    forward = lambda q: jnp.stack([jnp.sin(2 * q[0]), q[0] * q[1], jnp.cos(q[0]) + q[1]])
    noise_std = lambda q: 0.4 + 0.2 * jax.nn.sigmoid(2 * q[1])
    return jaxmp.InverseProblem(forward, white(2), [0.5, 0.2, 1.0], noise_std)


@functools.cache
def exact_draws(make, count=20_000):
    """By rejection from the prior."""
    rng, problem = np.random.default_rng(0), make()
    z = rng.normal(size=(300_000, 2)).astype(np.float32)
    values = np.asarray(jax.jit(jax.vmap(problem.loglikelihood))(z))
    draws = z[np.log(rng.random(len(z))) < values - values.max() - 0.01]
    assert len(draws) >= count
    return draws[:count]


def check(make, **options):
    sampler = jaxmp.surface_hmc(make(), step_size=1.2, max_steps=2, **options)
    check_invariance(KEY, sampler, exact_draws(make), num_steps=2)


@pytest.mark.parametrize(
    "make, second",
    [(waves, True), *(pytest.param(spiral, x, marks=pytest.mark.slow) for x in (True, False))],
)
def test_it_is_invariant(make, second):
    check(make, second_derivatives=second)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, wrong",
    [("log_volume", lambda self, root: 0.0), ("regains", lambda self, back, old: True)],
    ids=["no determinant", "no check that a step can be undone"],
)
def test_its_wrong_twins_are_not(name, wrong, monkeypatch):
    monkeypatch.setattr(Surface, name, wrong)
    with pytest.raises(AssertionError, match="changes the distribution"):
        check(waves)


def assert_is_normal(draws, mean, cov):
    x = (draws - mean) @ np.linalg.cholesky(np.linalg.inv(cov))
    assert chain_z_scores(x, 0).max() < 4.5 and chain_z_scores(x**2, 1).max() < 4.5


def linear_posterior(rows, data, noise_cov):
    cov = np.linalg.inv(np.eye(2) + rows.T @ np.linalg.solve(noise_cov, rows))
    return cov @ rows.T @ np.linalg.solve(noise_cov, data), cov


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_named_priors_correlated_noise_and_a_gap_from_a_distant_start():
    prior = jaxmp.Prior({"mass": stats.lognorm(1, scale=1e-27), "speed": stats.norm(3e8, 1e3)})
    noise_of = lambda q: jnp.stack([jnp.log(1e27 * q["mass"]), (q["speed"] - 3e8) / 1e3], -1)
    cov, seen = 1e-8 * (0.4 * np.eye(3) + 0.6), [0, 2]
    data = np.where([True, False, True], DATA, np.nan)
    problem = jaxmp.InverseProblem(
        lambda q: A @ noise_of(q), prior, data, noise_cov=cov, missing="drop"
    )
    start, sampler = {"mass": 1e-29, "speed": 3e8 + 4e3}, jaxmp.surface_hmc(problem)
    result = jaxmp.sample(KEY, sampler, start, num_steps=2000, num_warmup=200)
    posterior = linear_posterior(A[seen], DATA[seen], cov[seen][:, seen])
    assert_is_normal(np.asarray(noise_of(result.draws)), *posterior)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_warm_up_reaches_a_thin_ring_whose_step_does_not_shrink_with_the_noise():
    @jax.jit
    @jax.vmap
    def run(noise_std):
        sampler = jaxmp.surface_hmc(jaxmp.InverseProblem(lambda q: q @ q, white(3), 1.0, noise_std))
        sampler, state = jaxmp.warmup(KEY, sampler, sampler.init(jnp.array([5.0, 4, -6])), 300)
        step = lambda state, key: (sampler.step(key, state)[0], state.position)
        return sampler.step_size, jax.lax.scan(step, state, jax.random.split(KEY, 3000))[1]

    stds = np.array([1e-2, 1e-7])
    steps, draws = jax.device_get(run(stds))
    assert steps.min() > 0.3
    misfits = (np.sum(draws**2, -1) - 1) / stds[:, None]
    assert chain_z_scores(misfits**2, 1) < 4.5 and chain_z_scores(draws**4, 1 / 5).max() < 4.5


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning")  # the run is short
def test_it_counts_what_a_black_box_is_asked_for():
    calls = {"runs": 0, "adjoints": 0}

    def forward(q):
        calls["runs"] += 1
        return np.sin(A @ q)

    def adjoint(q, cotangent):
        calls["adjoints"] += 1
        return (cotangent * np.cos(A @ q)) @ A

    box = jaxmp.black_box(forward, gradient=adjoint, check_gradient=False)
    sampler = jaxmp.surface_hmc(jaxmp.InverseProblem(box, white(2), np.sin(DATA), 0.1))
    calls |= {"runs": 0, "adjoints": 0}
    result = jaxmp.sample(KEY, sampler, jnp.ones(2), num_steps=10, num_warmup=0, num_chains=2)
    runs, jacobians = (round(10 * result.means[x].sum()) for x in ("num_runs", "num_jacobians"))
    assert calls == {"runs": 2 + runs + jacobians, "adjoints": 3 * jacobians}
    assert result.num_evaluations == 2 + runs + 3 * jacobians and result.acceptance_rate.min() > 0.5


def test_it_takes_the_derivatives_that_the_model_has():
    def looped(q):
        return jax.lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, jnp.sin(x[1])), (0, q))[
            1
        ]

    def derivatives(forward, data, **options):
        problem = jaxmp.InverseProblem(forward, white(2), data, 0.1)
        return tuple(jaxmp.surface_hmc(problem, **options).derivatives)

    assert derivatives(jnp.sin, jnp.zeros(2)) == (True, True)
    assert derivatives(jnp.sum, 0.0) == (False, True)
    assert derivatives(lambda q: looped(q).sum(), 0.0) == (True, False)
    assert derivatives(jaxmp.black_box(np.sin, gradient="finite"), jnp.zeros(2)) == (True, False)
    with pytest.raises(TypeError, match="omit second_derivatives"):
        derivatives(looped, jnp.zeros(2), second_derivatives=True)
    with pytest.raises(TypeError, match="give a black_box its gradient"):
        derivatives(jaxmp.black_box(np.sin), jnp.zeros(2))
    with pytest.raises(TypeError, match="InverseProblem with noise_std or noise_cov"):
        jaxmp.surface_hmc(waves().loglikelihood)


@pytest.mark.slow
def test_a_model_that_rounds_more_than_the_tolerance_is_told_so():
    forward = lambda q: q + 1e-3 * jax.lax.stop_gradient(jnp.sin(1e9 * q))
    sampler = jaxmp.surface_hmc(jaxmp.InverseProblem(forward, white(9), jnp.zeros(9), 0.01))
    with pytest.warns(jaxmp.SamplingWarning) as caught:
        jaxmp.sample(KEY, sampler, jnp.zeros(9), num_steps=100, num_warmup=0)
    assert "raise tolerance" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_it_is_tempered_by_smc_and_runs_inside_delayed_acceptance():
    level = lambda error: jaxmp.InverseProblem(lambda q: A @ q + error, white(2), DATA, 0.1)
    posterior = linear_posterior(A, DATA, 0.01 * np.eye(3))
    delayed = jaxmp.delayed_acceptance(
        jaxmp.surface_hmc(level(0.3)), level(0.0).loglikelihood, num_substeps=2
    )
    result = jaxmp.sample(KEY, delayed, num_steps=2000, num_warmup=200)
    assert_is_normal(result.draws, *posterior)
    assert result.acceptance_rate > 0.9  # the error, which is constant, was learnt

    sampler = jaxmp.smc(jaxmp.surface_hmc(level(0.0), max_steps=8), num_particles=400, num_moves=2)
    state, _ = jax.lax.scan(
        lambda state, key: sampler.step(key, state), sampler.init(KEY), jax.random.split(KEY, 8)
    )
    exact = stats.multivariate_normal(cov=A @ A.T + 0.01 * np.eye(3)).logpdf(DATA)
    # Each of at most 8 stages keeps half the ESS, and so adds 1 / 400 to the variance.
    assert state.beta == 1 and abs(state.log_evidence - exact) < 4.5 * np.sqrt(8 / 400)
    around = jaxmp.smc(jaxmp.surface_hmc(level(0.0)), num_particles=8, reference=white(2))
    with pytest.raises(TypeError, match="omit reference"):
        jax.eval_shape(lambda: around.step(KEY, around.init(KEY)))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_ladder_of_it_weighs_two_thin_modes():
    problem = jaxmp.InverseProblem(jnp.square, jaxmp.Gaussian(0.3, 1.0), 1.0, 0.01)
    ladder = jaxmp.parallel_tempering(jaxmp.surface_hmc(problem, max_steps=8), num_temperatures=5)
    result = jaxmp.sample(KEY, ladder, num_steps=4000, num_warmup=400)
    assert chain_z_scores(result.draws > 0, 1 / (1 + np.exp(-0.6))) < 4.5
