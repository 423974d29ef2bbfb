"""NumPyro models keep their density, whatever they are made of."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxmp
from jaxmp.models.logdensity import from_logdensity
from jaxmp.models.numpyro.model import from_numpyro
from tests.helpers import KEY, chain_z_scores, result_of

pytestmark = pytest.mark.usefixtures("quick_compiling")
slow = pytest.mark.slow
Y = np.array([0.3, -1.2, 2.0, 0.8])
Y32 = Y.astype(np.float32)  # JAX remembers the precision in which it first saw an array
IS_IN = np.array([True, False, True, True])


def schools(y, is_centred=True):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(2))
    with plate("school", len(np.unique(np.arange(len(y))))):
        if is_centred:
            theta = sample("theta", dist.Normal(mu, tau))
        else:
            theta = deterministic("theta", mu + tau * sample("z", dist.Normal()))
        sample("y", dist.Normal(theta, 1.0).mask(IS_IN), obs=y)


def in_white(model, z):
    """The point, and the log density that the samplers see."""
    q = model.prior.point(z)
    return q, model.loglikelihood(q) + jax.scipy.stats.norm.logpdf(z).sum()


def assert_same_density(fn, free=lambda name, x: x, joint=None):
    """The samplers' density, carried to the sites by its Jacobian, is NumPyro's."""
    model = from_numpyro(fn)
    names = list(model.prior.reading.latent_shapes)

    def flat(z):
        q = model.prior.point(z)
        return jnp.concatenate([free(name, q[name]).ravel() for name in names])

    @jax.jit
    def compare(z):
        q, ours = in_white(model, z)
        ours -= jnp.linalg.slogdet(jax.jacfwd(flat)(z))[1]
        theirs = joint(q) if joint else log_density(fn, (), {}, {k: q[k] for k in names})[0]
        return ours, model.logdensity(q), theirs, model.prior.whiten(q)

    for z in np.random.default_rng(0).normal(size=(3, model.prior.white_size)):
        *ours, theirs, white = compare(z)
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
        np.testing.assert_allclose(white, z, atol=1e-6)
    return model


def scalars():
    a = sample("a", dist.Gamma(2.0, 1.0))
    low = sample("low", dist.Uniform(-a, 1.0))
    laws = [
        *(dist.Beta(a, 0.5), dist.StudentT(a, low), dist.InverseGamma(a), dist.Weibull(2.0, a)),
        *(dist.HalfCauchy(a), dist.Cauchy(low), dist.Laplace(low), dist.Logistic(), dist.Gumbel()),
        *(dist.Pareto(a, 3.0), dist.TruncatedNormal(0.0, a, low=low, high=3.0), dist.Levy(0.0, a)),
        dist.FoldedDistribution(dist.StudentT(3.0, 0.0, a)),
        dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(Y[:2], a)),
    ]
    factor("tilt", sum(jnp.sin(sample(f"x{i}", law)) for i, law in enumerate(laws)))


def arrays():
    a = sample("a", dist.LogNormal(0.0, 0.5))
    with plate("two", 2):
        sample("simplex", dist.Dirichlet(a * np.arange(1.0, 4)))
    root = sample("below", dist.LKJCholesky(3, a))
    sample("below_too", dist.LKJ(3, 2.0))
    sample("vectors", dist.MultivariateNormal(a, scale_tril=root), sample_shape=(2,))
    sample("walk", dist.GaussianRandomWalk(a, 3))
    sample("ordered", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    sample("flat", dist.Normal().mask(False))
    with handlers.scale(scale=0.3):
        sample("y", dist.Normal(sample("scaled", dist.Normal(a)), 1.0), obs=Y)


def matrices():
    scale = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    df = 2 + sample("df", dist.LogNormal(1.0, 0.2))
    sample("lower", dist.Wishart(df, scale))
    root = sample("lower_too", dist.InverseWishartCholesky(df, scale))
    sample("matrix", dist.MatrixNormal(np.ones((3, 2)), root, root[:2, :2]))


def series():
    sd = sample("sd", dist.Exponential())

    def step(last, y):
        with plate("pair", 2):
            x = sample("x", dist.StudentT(4.0, 0.7 * last, sd))
        sample("y", dist.Normal(deterministic("level", x.sum()), 1.0), obs=y)
        return x, None

    scan(handlers.scope(step, prefix="ar"), jnp.zeros(2), Y)


@slow
@pytest.mark.parametrize("fn", [scalars, arrays, matrices, series])
def test_the_density_is_numpyros(fn):
    def free(name, x):
        if name.startswith("below"):
            return x[np.tril_indices(3, -1)]
        if name.startswith("lower"):
            return x[np.tril_indices(3)]
        return x[..., :-1] if name == "simplex" else x

    with jax.enable_x64():
        assert assert_same_density(fn, free).prior.is_proper == (fn is not arrays)


def test_centring_does_not_matter():
    centred, other = from_numpyro(schools, Y32), from_numpyro(schools, y=Y32, is_centred=False)
    z = np.linspace(-1, 3, 6)
    (q, value), (twin, twins) = (jax.jit(in_white)(model, z) for model in (centred, other))
    np.testing.assert_allclose([*q["theta"], value], [*twin["theta"], twins], rtol=1e-5)
    np.testing.assert_allclose(q["tau"], stats.halfnorm(0, 2).ppf(special.ndtr(z[1])), rtol=1e-5)
    exact = stats.norm(q["theta"]).logpdf(Y)[IS_IN].sum() + stats.norm.logpdf(z).sum()
    np.testing.assert_allclose(value, exact, rtol=1e-5)
    assert centred.dims == {"theta": ["school"]} and other.dims["theta"] == ["school"]
    np.testing.assert_allclose(jax.jit(in_white)(pickle.loads(pickle.dumps(centred)), z)[1], value)


@pytest.mark.parametrize("z", [-6.0, -0.1, 2.5, 7.0, 30.0])
def test_a_half_normal_keeps_its_digits_in_both_tails(z):
    x = jax.jit(HALF.prior.point)(np.array([z]))["x"]
    exact = (
        -special.ndtri(special.ndtr(-z) / 2) if z > 0 else 2**0.5 * special.erfinv(special.ndtr(z))
    )
    np.testing.assert_allclose(x, 1e6 * exact, rtol=2e-5)


HALF = from_numpyro(lambda: sample("x", dist.HalfNormal(1e6)))


@pytest.mark.parametrize(
    "make, law",
    [
        (lambda: dist.Gamma(0.01, 0.01), stats.gamma(0.01, scale=100)),
        pytest.param(lambda: dist.Beta(0.01, 0.05), stats.beta(0.01, 0.05), marks=slow),
        pytest.param(lambda: dist.Dirichlet(np.full(2, 0.02)), stats.beta(0.02, 0.02), marks=slow),
    ],
)
def test_mass_beyond_the_range_of_floats_is_kept(make, law):
    model, z = from_numpyro(lambda: sample("x", make())), np.linspace(-9, 9, 100_001)
    q, values = jax.jit(jax.vmap(lambda z: in_white(model, z)))(z[:, None])
    x, masses = np.reshape(q["x"], (len(z), -1))[:, 0], np.exp(values) * (z[1] - z[0])
    found = [masses.sum(), masses @ (x < 1e-10), masses @ (x < 0.5)]
    np.testing.assert_allclose(found, [1, *law.cdf([1e-10, 0.5])], atol=0.01)


@slow
def test_loo_and_the_predictive_leave_out_masked_data():
    model = from_numpyro(schools, Y32)
    draws = jax.device_get(jax.jit(lambda: model.prior.sample(KEY, (2, 256)))())
    data = result_of(draws | {"derived": draws["mu"]}).to_arviz(model, key=KEY)
    theta = draws["theta"][..., IS_IN]
    assert data.observed_data["y"].school.values.tolist() == [0, 2, 3]
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm(theta).logpdf(Y[IS_IN]), 1e-4)
    assert (
        stats.kstest((data.posterior_predictive["y"].values - theta).ravel(), "norm").pvalue > 1e-3
    )


@slow
def test_masked_latent_sites_keep_their_law_only_if_unused():
    def padded(is_used):
        x = sample("x", dist.Normal(np.zeros(4), 2.0).mask(IS_IN))
        sample("y", dist.Normal(x, 1.0).mask(IS_IN | is_used), obs=Y)

    def missing():
        with plate("data", 4):
            sample("y", dist.Normal(sample("x", dist.Normal())), obs=Y, obs_mask=IS_IN)

    with jax.enable_x64():
        assert not assert_same_density(lambda: padded(True)).prior.is_proper
        joint = lambda q: (
            dist.Normal(0, 2).log_prob(q["x"]).sum() + dist.Normal(q["x"]).log_prob(Y) @ IS_IN
        )
        assert assert_same_density(lambda: padded(False), joint=joint).prior.is_proper
    model = from_numpyro(missing)
    assert model.prior.is_proper and list(model.data) == ["y_observed"]


@slow
@pytest.mark.parametrize("is_chain", [False, True])
def test_discrete_sites_are_summed_out(is_chain):
    moves = np.array([[0.8, 0.2], [0.3, 0.7]] if is_chain else [[0.8, 0.2]] * 2)

    def fn():
        centres = sample("centres", dist.Normal(0, 2).expand([2]).to_event())

        def step(last, y):
            state = sample("state", dist.Categorical(jnp.asarray(moves)[last]))
            sample("y", dist.Normal(centres[state]), obs=y)
            return state, None

        if is_chain:
            return scan(step, 0, jnp.asarray(Y))
        with plate("data", 4):
            deterministic("has_no_value", step(0, Y)[0])

    def marginal(centres, counts=(1, 1, 1, 1)):
        filtered = jnp.array([1.0, 0])
        for y, count in zip(Y, counts, strict=True):
            filtered = filtered @ moves * jax.scipy.stats.norm.pdf(y, centres) ** count
        return jnp.log(filtered.sum())

    with jax.enable_x64():
        joint = lambda q: marginal(q["centres"]) + dist.Normal(0, 2).log_prob(q["centres"]).sum()
        model = assert_same_density(fn, joint=joint)
        q = model.prior.point(jnp.array([-0.5, 0.4]))
        assert list(q) == ["centres"]
        left_out = [marginal(q["centres"]) - marginal(q["centres"], x) for x in 1 - np.eye(4)]
        np.testing.assert_allclose(jax.jit(model.pointwise_loglikelihood)(q)["y"], left_out)
        assert jax.jit(model.simulate)(KEY, q)["y"].shape == (4,)


@slow
@pytest.mark.parametrize("config", [{}, {"angle": CircularReparam()}])
def test_directions_have_no_seam_and_the_right_mass(config):
    def fn():
        sample("angle", dist.VonMises(np.pi, 2.0))
        sample("axis", dist.ProjectedNormal(np.array([0.5, 0, 0])))

    model = from_numpyro(handlers.reparam(fn, config))
    q = jax.jit(lambda: model.prior.sample(KEY, 20_000))()
    weights = np.exp(jax.jit(jax.vmap(model.loglikelihood))(q))
    for values, exact in ((1, 1), (np.cos(q["angle"]), -special.i1(2) / special.i0(2))):
        assert abs(np.mean(weights * values) - exact) < 4 * stats.sem(weights * values)
    assert "angle" in [path[0].key for path in model.prior.circles] and model.prior.is_proper


@slow
def test_many_data_sets_under_vmap():
    value = lambda y: in_white(from_numpyro(schools, y), jnp.ones(6))[1]
    data = jnp.stack([Y32, 2 * Y32])
    np.testing.assert_allclose(jax.jit(jax.vmap(value))(data), [value(y) for y in data], rtol=1e-5)


@slow
@pytest.mark.filterwarnings("error")
def test_the_constant_entries_of_a_correlation_matrix_are_no_stuck_chain():
    def fn():
        deterministic("one", jnp.ones(()))
        factor("tilt", sample("root", dist.LKJCholesky(2, 1.0))[1, 0])

    model = from_numpyro(fn)
    leaf = jaxmp.Prior({"root": dist.LKJCholesky(2, 1.0)})
    for pair in ((model.loglikelihood, model.prior), (lambda q: q["root"][1, 0], leaf)):
        result = jaxmp.sample(KEY, jaxmp.pcn(*pair), num_steps=4000, num_chains=2)
        assert chain_z_scores(result.draws["root"][..., 1, 0], 1 / np.tanh(1) - 1) < 4


def subsampled():
    with plate("rows", 10, subsample_size=2):
        sample("x", dist.Normal())


def counted():
    factor("y", sample("x", dist.Normal()) * sample("count", dist.Poisson(3.0)))


def test_refusals():
    model, q = from_numpyro(schools, Y32), {"mu": 0.0, "tau": -1.0, "theta": np.zeros(4)}
    for message, call in {
        "'count' is discrete": lambda: from_numpyro(counted),
        "'rows' takes a random subsample": lambda: from_numpyro(subsampled),
        "no continuous latent site": lambda: from_numpyro(lambda: factor("x", 0.0)),
        "without calling it": lambda: from_numpyro(None),
        r"position\['tau'\] is outside": lambda: model.prior.conform("position", q),
        "dict with the latent sites": lambda: model.loglikelihood({"mu": 0.0}),
        "prior would count twice": lambda: jaxmp.laplace(model.logdensity, model.prior),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_bare_density_is_kept_however_far_from_the_guess():
    model = from_logdensity(lambda q: -0.5 * ((q["x"] - 1e4) / 50) ** 2, {"x": 1.0})
    assert model.starts["x"].tolist() == [1]

    @jax.jit
    @jax.vmap
    def ours(x):
        z = model.prior.whiten({"x": x})
        return in_white(model, z)[1] - jnp.log(jax.grad(lambda z: model.prior.point(z)["x"])(z)[0])

    np.testing.assert_allclose(ours(1e4 + np.array([0, 50, -100.0])), [0, -0.5, -2], atol=0.02)


@slow
def test_a_sampler_corrects_the_stand_in_for_a_prior():
    def counts():
        sample("y", dist.Poisson(sample("rate", dist.Gamma(0.5, 1.0))), obs=0)

    model = from_numpyro(counts)
    run = lambda fn: jaxmp.sample(
        KEY, jaxmp.mpcn(fn, model.prior, num_proposals=8), num_steps=40_000
    )
    draws = np.log(run(model.loglikelihood).draws["rate"])
    assert chain_z_scores(draws, special.digamma(0.5) - np.log(2)) < 4
    draws = np.log(run(lambda q: -q["rate"]).draws["rate"])
    assert chain_z_scores(draws, special.digamma(0.5) - np.log(2)) > 4
