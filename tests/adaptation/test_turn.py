"""The map with a turn: its inverse, its Jacobian, its gradients and its fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from experiments.helpers import series
from jaxmp.adaptation import refinement, sharing, turn
from jaxmp.measures.transport import Transport, Turn
from tests.helpers import KEY, chain_z_scores, normal


def random_map(rng):
    size = rng.integers(3, 9)
    k, basis = rng.integers(1, size), rng.normal(size=(size, size)) + 2 * np.eye(size)
    basis /= abs(np.linalg.det(basis)) ** (1 / size)
    drivers, rotation = rng.permutation(size)[:k], np.triu(rng.normal(size=(k, k))) / k
    last = Turn(basis, np.linalg.inv(basis), rng.random() < 0.8)
    blank = Transport(rng.normal(size=size), drivers, rotation, None, last)
    weights = 0.1 * rng.normal(size=(1 + 2 * k, 3, size)) * blank.is_free()[:, None]
    return blank._replace(weights=weights)


@pytest.mark.parametrize("seed", range(20))
def test_the_inverse_the_jacobian_and_the_gradients(seed):
    """Against central differences. The wrong twin turns gradients as it does points."""
    rng = np.random.default_rng(seed)
    found = random_map(rng)
    v, g = rng.normal(size=(2, len(found.center)))
    x, log_jacobian = found.push(v)
    np.testing.assert_allclose(found.pull(x), v, atol=1e-9)
    ahead, behind = (found.push(v + h * np.eye(len(v))) for h in (1e-6, -1e-6))
    jacobian, slope = ((a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True))
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobian, abs=1e-6)
    np.testing.assert_allclose(found.pull_scored(x, g)[1], jacobian @ g + slope, 1e-5, 1e-6)
    twin = found._replace(turn=found.turn._replace(basis=found.turn.inverse.T))
    assert np.allclose(twin.pull_scored(x, g)[1], jacobian @ g + slope) != found.turn.is_used


@pytest.mark.parametrize("seed", range(5))
def test_the_gradient_of_the_refinement(seed):
    rng = np.random.default_rng(seed)
    found = random_map(rng)
    size, way = len(found.center), rng.normal(size=found.weights.shape) * [[0], [1], [1]]
    way *= found.is_free()[:, None]
    x, g = found.push(rng.normal(size=(9, size)))[0], rng.normal(size=(9, size))
    rest = *rng.normal(size=(2, size, size)), x, g, np.full(9, 1 / 9), 3.0
    at = lambda h: refinement.misfit(found._replace(weights=found.weights + h * way), *rest)
    claimed = np.sum(at(0)[1] * way[:, 1:].swapaxes(0, 1))
    assert claimed == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-5)


STEPS = np.eye(30) - np.eye(30, k=-1)
SEEN = 0.2 * np.cumsum(np.random.default_rng(0).normal(size=30))
SEEN += 1.5 * np.random.default_rng(1).normal(size=30)


def walk(q):
    """A centred random walk with the log scale q[0] − 1.5, seen through noise."""
    h, x = q[0] - 1.5, q[1:]
    return normal(q[0]) + normal(STEPS @ x * jnp.exp(-h)) - 30 * h + normal((x - SEEN) / 1.5)


def test_a_walk_is_independent_in_the_turned_basis_at_every_scale():
    with jax.enable_x64():
        gradients, hessian = jax.jit(jax.vmap(jax.grad(walk))), jax.jit(jax.hessian(walk))
        center, spread = np.r_[0, SEEN], np.r_[0.3, np.full(30, 0.2)]
        counts = []
        slopes = lambda rows: counts.append(len(rows)) or np.asarray(gradients(rows))
        basis = turn.fit(slopes, center, spread, 8).basis
        assert sum(counts) <= turn.cost(31, 8) and np.count_nonzero(abs(basis[:, 0]) > 1e-9) == 1
        for h in (-3, 2):
            whole = -np.asarray(hessian(np.r_[h, SEEN]))
            for rows, most in ((basis[abs(basis[:, 0]) < 1e-9], 1e-3), (np.eye(31)[1:], None)):
                block = rows @ whole @ rows.T
                worst = abs(block / np.sqrt(np.outer(*[np.diag(block)] * 2)) - np.eye(30)).max()
                assert worst < most if most else worst > 0.01


@pytest.mark.slow
def test_pure_warm_up_turns_a_walk_and_its_scale_is_right(monkeypatch):
    """The scale's posterior is by quadrature. So short a walk would not be thought worth a turn."""
    monkeypatch.setattr(sharing, "WARMUP", sharing.WARMUP._replace(long_trajectory=0))
    grid, root = np.linspace(-4, 4, 401), np.linalg.inv(STEPS)
    covs = np.exp(2 * (grid - 1.5))[:, None, None] * (root @ root.T) + 1.5**2 * np.eye(30)
    logs = -(grid**2 + np.linalg.slogdet(covs)[1] + np.linalg.inv(covs) @ SEEN @ SEEN) / 2
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    with jax.enable_x64():
        prior = jaxmp.Gaussian(jnp.zeros(31), 1.0)
        sampler = jaxmp.hilbert_hmc(lambda q: walk(q) - normal(q), prior)
        starts = 0.3 * np.random.default_rng(0).normal(size=(4, 31))

        def chain(key, start):
            state = sampler.init(start)
            return jaxmp.warmup(key, sampler, state, 400, adapt="nonlinear", axis_name="i")

        tuned, states = jax.jit(jax.vmap(chain, axis_name="i"))(jax.random.split(KEY, 4), starts)
        sampler = jax.tree.map(lambda x: x[0], tuned)
        assert sampler.core.preconditioner.transport.turn.is_used
        result = jaxmp.sample(KEY, sampler, positions=states.position, num_steps=1000, num_warmup=0)
    assert chain_z_scores(result.draws[..., 0], mean) < 4 < chain_z_scores(result.draws[..., 0], 0)


@pytest.mark.slow
def test_infer_turns_a_walk_that_precise_data_pin():
    found = series.walk("centred", 100, 0.01, is_known=True)
    result = jaxmp.infer(KEY, jaxmp.from_numpyro(found.model))
    assert result.sampler.core.preconditioner.transport.turn.is_used
    assert result.num_evaluations < 30_000
    draws = np.concatenate([result.draws["scales"], result.draws["x"]], axis=-1)
    assert np.max(chain_z_scores(draws, found.exact()[0])) < 4.5
