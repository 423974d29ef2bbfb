"""HMC under a transport map is exact, however poor the map."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.measures.low_rank import LowRank
from jaxmp.measures.transport import Transport
from jaxmp.moves.roles import Preconditioner
from jaxmp.support import trees
from jaxmp.testing import check_invariance
from tests.helpers import KEY, chain_z_scores, normal, skewed, skewed_draws, z_scores

pytestmark = pytest.mark.usefixtures("quick_compiling")

DRAWS = skewed_draws(20_000)
PRIOR = jaxmp.Gaussian([0.5, -0.3, 1.0], [1.5, 1.2, 1.0])
slow = pytest.mark.slow


def poor_map():
    """Coordinate 2 drives the others, and 0 drives 1."""
    weights = 0.25 * np.random.default_rng(0).normal(size=(5, 3, 3))
    weights[1:, :, 2] = weights[2::2, :, 0] = 0
    rotation = jnp.array([[0.9, 0.3], [0, 1.2]])
    return Transport(jnp.array([0.2, -0.1, 0.3]), jnp.array([2, 0]), rotation, jnp.float32(weights))


def bent(name, **options):
    options |= {"step_size": 0.6, "mean_length": 5}
    sampler = jaxmp.mhmc_resampling(skewed, **options)
    if name == "hilbert":
        sampler = jaxmp.hilbert_hmc(lambda q: skewed(q) - PRIOR.logdensity(q), PRIOR, **options)
    poor = Preconditioner.of(LowRank.diagonal(jnp.array([0.7, 1.1, 0.9]), 0), poor_map())
    return sampler.with_core(trees.replace(sampler.core, preconditioner=poor))


def test_the_map_has_its_inverse_and_its_jacobian():
    def check(transport, v):
        x, log_jacobian = transport.push(v)
        matrix = jax.jacobian(lambda v: transport.push(v)[0])(v)
        return transport.pull(x) - v, jnp.linalg.slogdet(matrix)[1] - log_jacobian

    for error in jax.jit(check)(poor_map(), jnp.array([1.0, -0.5, 2.0])):
        np.testing.assert_allclose(error, 0, atol=1e-5)


def test_gradients_cross_the_map_as_autodiff_takes_them():
    """A trajectory that starts from a wrong gradient is not reversible."""

    def check(transport, v):
        def pulled_back(v):
            x, log_jacobian = transport.push(v)
            return skewed(x) + log_jacobian

        x, _ = transport.push(v)
        before, after = jax.value_and_grad(pulled_back)(v), jax.value_and_grad(skewed)(x)
        found = *transport.pull_scored(x, after[1]), *transport.push_scored(v, *before)
        return found, (v, before[1], x, *after)

    found, expected = jax.jit(check)(poor_map(), jnp.array([1.0, -0.5, 2.0]))
    for ours, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["hilbert", pytest.param("leapfrog", marks=slow)])
def test_invariance_needs_the_jacobian(name, monkeypatch):
    check_invariance(KEY, bent(name), DRAWS)
    push = Transport.push
    monkeypatch.setattr(Transport, "push", lambda self, v: (push(self, v)[0], 0 * v[0]))
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, bent(name), DRAWS)


@slow
def test_the_leapfrog_reports_in_the_users_coordinates():
    sampler = bent("leapfrog", observable=jnp.square)
    step = jax.jit(jax.vmap(lambda key, x: sampler.step(key, sampler.init(x))))
    state, info = step(jax.random.split(KEY, len(DRAWS)), DRAWS)
    value, gradient = jax.vmap(jax.value_and_grad(skewed))(state.position)
    np.testing.assert_allclose(state.logdensity, value, atol=1e-3)
    np.testing.assert_allclose(state.logdensity_grad, gradient, atol=1e-3, rtol=1e-3)
    np.testing.assert_array_equal(np.any(state.position != DRAWS, axis=1), info.is_accepted)
    assert z_scores(info.estimate - DRAWS**2, 0).max() < 4


@slow
@pytest.mark.parametrize("name", ["hilbert", "leapfrog"])
def test_the_energy_is_the_whole_hamiltonian(name):
    """For N(0, I) it is half a χ² with 2 d degrees of freedom, and E-BFMI is 1."""
    sampler = jaxmp.mhmc_resampling(normal)
    if name == "hilbert":
        sampler = jaxmp.hilbert_hmc(lambda q: 0.0, jaxmp.Gaussian(jnp.zeros(10), 1.0))
    result = jaxmp.sample(KEY, sampler, jnp.ones(10), num_steps=4000, adapt=False)
    assert result.stats["energy"].mean() == pytest.approx(10, abs=0.4)
    assert np.ravel(arviz.bfmi(result.stats["energy"])) == pytest.approx(1, abs=0.15)


@slow
def test_a_nan_gradient_is_named():
    """On 0.35% of the mass, which the chain then never enters."""
    likelihood = lambda q: 0.01 * jnp.where(q > -2.7, jnp.sqrt(q + 2.7), 0)
    sampler = jaxmp.mhmc_resampling(lambda q: likelihood(q) - q**2 / 2, step_size=0.3)
    with pytest.warns(jaxmp.SamplingWarning, match="gradient was NaN"):
        jaxmp.sample(KEY, sampler, 0.0, num_steps=3000, adapt=False)


@slow
def test_hilbert_hmc_passes_through_a_nan_gradient():
    """On half of the mass."""
    likelihood = lambda q: q + 0 * jnp.where(q > 1, jnp.sqrt(q - 1), 0)
    sampler = jaxmp.hilbert_hmc(likelihood, jaxmp.Gaussian(0.0, 1.0))
    draws = jaxmp.sample(KEY, sampler, 2.0, num_steps=3000).draws
    assert chain_z_scores(draws < 1, 0.5) < 4 and chain_z_scores(draws, 1.0) < 4
