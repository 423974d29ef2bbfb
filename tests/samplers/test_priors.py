"""Whatever takes a prior takes a `Prior`. The posteriors here are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmp
from jaxmp import Prior
from jaxmp.testing import check_invariance
from tests.helpers import KEY, assert_same, chain_z_scores, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")
slow = pytest.mark.slow

# 7 successes in 10 trials, and 9 events in a time of 2.
PRIOR = Prior({"rate": stats.gamma(2), "share": stats.beta(0.5, 2)})
POSTERIOR = {"rate": stats.gamma(11, scale=1 / 3), "share": stats.beta(7.5, 5)}
PRIOR_OF_SHARE = Prior(stats.beta(0.5, 2))
# The same gamma prior as a sum of two exponentials, which no inverse can undo.
MAPPED = Prior((stats.expon(np.zeros(2)), stats.beta(0.5, 2))).map(
    lambda q: {"rate": q[0].sum(), "share": q[1]}
)


def loglikelihood(q, xp=jnp):
    return (
        9 * xp.log(q["rate"]) - 2 * q["rate"] + 7 * xp.log(q["share"]) + 3 * xp.log1p(-q["share"])
    )


def exact(betas=1.0, n=20_000):
    rng, shape = np.random.default_rng(0), (n, *np.shape(betas))
    return {
        "rate": rng.gamma(2 + 9 * betas, 1 / (1 + 2 * betas), shape),
        "share": rng.beta(0.5 + 7 * betas, 2 + 3 * betas, shape),
    }


def white_of_mapped(q):
    """Given their sum, two exponentials split it uniformly."""
    u = np.random.default_rng(1).uniform(size=q["rate"].shape)
    tails = np.exp(-u * q["rate"]), np.exp((u - 1) * q["rate"]), stats.beta(0.5, 2).sf(q["share"])
    return -special.ndtri(np.stack(tails, -1).clip(None, 1 - 1e-16))


def assert_is_posterior(draws):
    for name, law in POSTERIOR.items():
        u = law.cdf(draws[name])
        assert chain_z_scores(np.stack([u, u**2], -1), [1 / 2, 1 / 3]).max() < 4


def run(sampler, *start, **options):
    return jaxmp.sample(KEY, sampler, *start, **{"num_steps": 10_000, "num_chains": 2} | options)


mpcn = lambda prior, fn=loglikelihood, **o: jaxmp.mpcn(fn, prior, num_proposals=4, **o)
walk = lambda prior, fn=loglikelihood, **o: jaxmp.with_prior(
    jaxmp.random_walk, fn, prior, num_proposals=4, **o
)
temper = lambda kernel: jaxmp.parallel_tempering(kernel, num_temperatures=3, betas=[1, 0.3, 0])
KERNELS = {
    "pcn": lambda prior: jaxmp.pcn(loglikelihood, prior),
    "jumps": lambda prior: mpcn(prior, num_jumps=3),
    "hilbert_hmc": lambda prior: jaxmp.hilbert_hmc(loglikelihood, prior, num_proposals=3),
    "mhmc": lambda prior: jaxmp.with_prior(
        jaxmp.mhmc, loglikelihood, prior, num_proposals=3, step_size=0.3
    ),
    "mixture": lambda prior: jaxmp.mixture(mpcn(prior), walk(prior)),
    "tempered walk": lambda prior: temper(walk(prior)),
    "laplace": lambda prior: mpcn(prior, reference=jaxmp.laplace(loglikelihood, prior)),
}


def test_beta_and_gamma_posteriors():
    assert_is_posterior(run(mpcn(PRIOR), {"rate": 1, "share": 0.5}).draws)


@slow
@pytest.mark.parametrize("name", KERNELS)
def test_kernels_are_invariant_for_a_mapped_prior(name):
    draws = exact(np.array([1, 0.3, 0]) if "tempered" in name else 1.0)
    check_invariance(KEY, KERNELS[name](MAPPED), white_of_mapped(draws), is_white=True)


@slow
def test_a_wrong_prior_is_caught():
    check_invariance(KEY, walk(PRIOR), exact())
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(
            KEY, walk(Prior({"rate": stats.gamma(3), "share": stats.beta(0.5, 2)})), exact()
        )


@slow
def test_a_ladder_starts_each_level_at_its_own_point():
    sampler, draws = temper(mpcn(PRIOR)), exact(np.array([1, 0.3, 0]))
    check_invariance(KEY, sampler, draws)
    starts = {"rate": np.array([3.0, 2, 1]), "share": np.array([0.6, 0.4, 0.1])}
    levels = sampler.init_levels(starts).white.levels
    np.testing.assert_allclose(levels.logdensity, loglikelihood(starts), rtol=1e-5)


@slow
def test_a_ladder_gives_the_evidence_of_a_mapped_prior():
    result = run(jaxmp.parallel_tempering(mpcn(MAPPED), num_temperatures=5))
    evidence = (
        special.gammaln(11) - 11 * np.log(3) + special.betaln(7.5, 5) - special.betaln(0.5, 2)
    )
    assert np.all(np.abs(result.log_evidence - evidence) < 4 * result.log_evidence_error)
    assert_is_posterior(result.draws)


@slow
def test_observables_see_the_parameters_in_a_mixture():
    rate = lambda q: q["rate"]
    sampler = jaxmp.mixture(mpcn(MAPPED, observable=rate), walk(MAPPED, observable=rate))
    result = run(sampler)
    for mean, error in zip(result.estimate, result.estimate_error, strict=True):
        assert np.all(np.abs(mean - 11 / 3) < 4 * error)
    assert sampler.observe({"rate": 2.0, "share": 0.5}) == (2, 2)


@slow
def test_blocks_take_a_mapped_prior():
    gamma = Prior(stats.expon(np.zeros(2))).map(jnp.sum)
    sampler = jaxmp.blocks(
        rate=lambda rest: mpcn(gamma, lambda x: loglikelihood(rest | {"rate": x})),
        share=lambda rest: walk(PRIOR_OF_SHARE, lambda x: loglikelihood(rest | {"share": x})),
    )
    assert_is_posterior(run(sampler, {"rate": None, "share": 0.5}).draws)


@slow
def test_a_block_may_have_a_prior_that_depends_on_the_rest():
    """The field has more noise than cells, and the walk feels the part that no cell shows."""
    field = lambda scale: jaxmp.fields.matern(2, length_scale=0.5, smoothness=0.5, std=scale)
    rng, cov = np.random.default_rng(0), np.exp(np.eye(2) - 1)
    log_scale = 0.5 * rng.normal(size=4000)
    u = np.exp(log_scale)[:, None] * rng.multivariate_normal(np.zeros(2), cov, 4000)
    given = lambda u: lambda s: -0.5 * u @ np.linalg.inv(cov) @ u * jnp.exp(-2 * s) - 2 * s
    sampler = jaxmp.blocks(
        s=lambda rest: jaxmp.pcn(given(rest["u"]), jaxmp.Gaussian(0.0, 0.5), rho=0.5),
        u=lambda rest: walk(field(jnp.exp(rest["s"])), lambda u: 0.0, step_size=0.3),
    )
    check_invariance(KEY, sampler, {"s": log_scale, "u": u}, num_steps=10)


def test_look_ahead_and_a_checkpoint_change_no_draw(tmp_path):
    sampler, options = jaxmp.pcn(loglikelihood, MAPPED), {"adapt": False, "num_chains": 1}
    whole = run(sampler, num_steps=600, **options)
    run(sampler, num_steps=300, lookahead=4, checkpoint=tmp_path, **options)
    resumed = run(sampler, num_steps=600, lookahead=4, checkpoint=tmp_path, **options)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-4), resumed.draws, whole.draws)
    assert_same(jaxmp.load(tmp_path).draws, resumed.draws)


@slow
@pytest.mark.parametrize(
    "other",
    [
        Prior((stats.expon(np.zeros(2)), stats.beta(0.6, 2))).map(MAPPED.transform),
        Prior((stats.expon(np.zeros(2)), stats.beta(0.5, 2))).map(
            lambda q: {"rate": q[0].max(), "share": q[1]}
        ),
    ],
)
def test_a_checkpoint_refuses_another_prior(other, tmp_path):
    options = {"num_steps": 20, "num_warmup": 0, "num_chains": 1, "checkpoint": tmp_path}
    run(jaxmp.pcn(loglikelihood, MAPPED), **options)
    with pytest.raises(jaxmp.CheckpointError):
        run(jaxmp.pcn(loglikelihood, other), **options)


@slow
def test_a_black_box_sees_the_parameters():
    model = jaxmp.black_box(lambda q: loglikelihood(q, np))
    assert_is_posterior(run(mpcn(MAPPED, model), num_steps=1500, num_warmup=300).draws)


def scaled_block(rest):
    return mpcn(Prior(stats.expon()).map(lambda x: rest["b"] * x), normal)


own_block = lambda rest: mpcn(MAPPED)
START = {"a": None, "b": 1.0}


@pytest.mark.parametrize(
    "message, call",
    [
        ("give None in its place", lambda: run(mpcn(MAPPED), {"rate": 1, "share": 0.5})),
        ("share this prior", lambda: run(jaxmp.cycle(mpcn(MAPPED), mpcn(PRIOR)))),
        ("is_white=True", lambda: check_invariance(KEY, mpcn(MAPPED), exact())),
        ("white_size", lambda: check_invariance(KEY, mpcn(PRIOR), np.ones(2000), is_white=True)),
        ("each of the 3", lambda: temper(mpcn(PRIOR)).init_levels({"rate": 1, "share": 0.5})),
        ("depends on the rest", lambda: run(jaxmp.blocks(a=scaled_block), START)),
        ("and a key", lambda: jaxmp.blocks(a=own_block).init(START)),
        ("outermost", lambda: run(jaxmp.cycle(jaxmp.blocks(a=own_block)), START)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
