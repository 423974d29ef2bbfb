"""Warm-up that learns a preconditioner: correlations, and the scales of SI units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.measures.low_rank import LowRank
from tests.helpers import KEY, assert_same, chain_z_scores, normal, zoo

pytestmark = pytest.mark.usefixtures("quick_compiling")

UNITS = {"gap": 1e-15, "nu": 1.0, "young": 1e12}
slow = pytest.mark.slow


def white(q):
    """In SI units, with a correlation of −0.99995 between the smallest and the largest."""
    a, b, c = (q[name] / unit - 3 for name, unit in UNITS.items())
    return jnp.stack([a, b, (a + c) / 0.01], axis=-1)


def ridge(q):
    return normal(white(q))


START = {name: 3.1 * unit for name, unit in UNITS.items()}
CASES = {
    "random_walk": (lambda: jaxmp.random_walk(ridge, num_proposals=8), {}),
    "simplicial": (lambda: jaxmp.simplicial(ridge, num_proposals=3), {"num_warmup": 2000}),
    "look-ahead": (
        lambda: jaxmp.random_walk_metropolis(ridge),
        {"lookahead": 8, "num_warmup": 3000},
    ),
    "mhmc": (lambda: jaxmp.mhmc(ridge, num_proposals=3, step_size=0.1), {}),
    "mhmc_resampling": (lambda: jaxmp.mhmc_resampling(ridge), {}),
}


@pytest.mark.parametrize(
    "name", ["random_walk", *(pytest.param(x, marks=slow) for x in list(CASES)[1:])]
)
def test_a_ridge_in_si_units(name):
    """A run that mixed badly would warn, which fails the test."""
    make, options = CASES[name]
    result = jaxmp.sample(KEY, make(), START, num_steps=8000, adapt="dense", **options)
    z = white(result.draws)
    assert chain_z_scores(z, 0).max() < 4 and chain_z_scores(z**2, 1).max() < 4
    cov = result.parameters.get("cov", result.parameters.get("inverse_mass_matrix"))[0]
    sds = np.sqrt(np.diag(cov).astype(float))
    assert -1 < cov[0, 2] / (sds[0] * sds[2]) < -0.9995


@slow
def test_the_diagonal_warm_up_fails_on_that_ridge():
    with pytest.warns(jaxmp.SamplingWarning, match="effective sample size|R-hat"):
        jaxmp.sample(KEY, CASES["random_walk"][0](), START, num_steps=8000)


@slow
def test_a_diagonal_mass_in_si_units():
    fn = lambda q: sum(normal(q[name] / unit - 3) for name, unit in UNITS.items())
    result = jaxmp.sample(KEY, jaxmp.mhmc_resampling(fn), START, num_steps=2000)
    sds = np.sqrt(result.parameters["inverse_mass_matrix"][0])
    np.testing.assert_allclose(sds, list(UNITS.values()), rtol=0.01)
    assert chain_z_scores((result.draws["gap"] * 1e15 - 3) ** 2, 1) < 4


@slow
def test_low_rank_in_many_dimensions():
    u = np.full(300, 300**-0.5, np.float32)
    sampler = jaxmp.mhmc_resampling(lambda x: normal(x) + normal(x @ u / 0.02))
    tuned, _ = jaxmp.warmup(KEY, sampler, sampler.init(jnp.zeros(300)), adapt="dense")
    assert tuned.preconditioner.root.rank == 64 and tuned.length < 10
    np.testing.assert_allclose(
        jnp.linalg.norm(tuned.preconditioner.root.transpose(u)), 0.02, rtol=0.2
    )


@slow
def test_a_run_resumes_from_inside_its_warm_up(tmp_path, monkeypatch):
    sampler = CASES["mhmc_resampling"][0]()
    options = {"num_steps": 8000, "adapt": "dense"}
    whole = jaxmp.sample(KEY, sampler, START, **options)
    advance = jaxmp.chains.run.Run.advance

    def cut_short(run, most_steps, *room):
        if run.done >= 300:
            raise jaxmp.ModelError("the power failed")
        return advance(run, min(most_steps, 300 - run.done), *room)

    with monkeypatch.context() as patch, pytest.raises(jaxmp.ModelError):
        patch.setattr(jaxmp.chains.run.Run, "advance", cut_short)
        jaxmp.sample(KEY, sampler, START, checkpoint=tmp_path, **options)
    resumed = jaxmp.sample(KEY, sampler, START, checkpoint=tmp_path, **options)
    assert_same((resumed.draws, resumed.parameters), (whole.draws, whole.parameters))
    assert resumed.num_evaluations == whole.num_evaluations


def test_combinations_take_it_and_keep_their_types():
    like = {"a": jnp.float32(0.1), "b": jnp.zeros(2, jnp.float32)}
    fn = lambda q: normal(q["a"]) + normal(q["b"])
    with jax.enable_x64():  # a float32 position beside float64 parameters
        part = lambda rest: jaxmp.mhmc_resampling(lambda b: fn(rest | {"b": b}))
        for sampler in (zoo(fn, like)["parallel_tempering"](), jaxmp.blocks(b=part)):
            state = jax.eval_shape(sampler.init, like)
            tune = lambda *x: jaxmp.warmup(KEY, *x, 60, adapt="dense")
            tuned, after = jax.eval_shape(tune, sampler, state)
            assert jax.tree.leaves(after) == jax.tree.leaves(state)
            assert trees_of(tuned, LowRank)[0].rank > 1


def trees_of(tree, kind):
    return [x for x in jax.tree.leaves(tree, lambda x: isinstance(x, kind)) if isinstance(x, kind)]


@pytest.mark.parametrize("rank", [2, 6])
def test_a_stretched_root_has_the_product_covariance(rank):
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 6, 6)))[0].astype(np.float32)
    scales = np.float32([3] + [1] * (rank - 1))
    root, first = (LowRank(jnp.arange(1.0, 7) ** k, turns[k, :rank], scales) for k in (1, 0))
    matrix = jax.jit(lambda root: jax.vmap(root.color)(jnp.eye(6)).T)
    new, product = (
        matrix(jax.jit(LowRank.stretched)(root, first.directions, scales)),
        matrix(root) @ matrix(first),
    )
    np.testing.assert_allclose(new @ new.T, product @ product.T, rtol=1e-3, atol=1e-2)


def test_adapt_is_checked():
    sampler = jaxmp.random_walk_metropolis(normal)
    with pytest.raises(ValueError, match='adapt must be True, False, "dense" or'):
        jaxmp.sample(KEY, sampler, 0.0, num_steps=1, adapt="full")
    with pytest.raises(ValueError, match="warmup always tunes"):
        jaxmp.warmup(KEY, sampler, sampler.init(0.0), adapt=False)
