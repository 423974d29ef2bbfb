"""Small NumPyro models whose answers are known, each of a kind that is easy to get wrong."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, param, plate, prng_key, sample
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxmp
from jaxmp import from_numpyro
from tests.helpers import KEY, chain_z_scores, result_of, z_scores
from tests.models.test_numpyro import assert_same_density, in_white

pytestmark = pytest.mark.usefixtures("quick_compiling")
slow = pytest.mark.slow
norm = stats.norm


def by_grid(fn, *args):
    """The points, their masses and the log evidence, from what the samplers see within ±6."""
    model = from_numpyro(fn, *args)
    size = model.prior.white_size
    line = np.linspace(-6, 6, 4000 if size == 1 else 400)
    z = np.stack(np.meshgrid(*[line] * size), -1).reshape(-1, size)
    q, values = jax.device_get(jax.jit(jax.vmap(lambda z: in_white(model, z)))(z))
    assert not np.isnan(values).any()
    log_evidence = special.logsumexp(values) + size * np.log(line[1] - line[0])
    return jax.tree.map(np.nan_to_num, q), special.softmax(values), log_evidence


def slab(y=4.0):
    on = sample("on", dist.Bernoulli(0.5))
    sample("y", dist.Normal(sample("b", dist.Normal(0, jnp.array([0.01, 3.0])[on])), 1), obs=y)


def slab_answers(y):
    variances = np.array([0.01, 3.0]) ** 2
    masses = norm.pdf(y, 0, np.sqrt(variances + 1)) / 2
    shares = masses / masses.sum()
    return shares @ (y * variances / (variances + 1)), np.log(masses.sum()), shares[1]


def far_apart():
    k = sample("k", dist.Categorical(np.array([0.2, 0.3, 0.5])))
    b = sample("b", dist.LogNormal(jnp.array([-20.0, 0, 20])[k], 0.1))
    sample("y", dist.Normal(jnp.log(b), 0.1), obs=20.2)


def own_supports():
    k = sample("k", dist.Bernoulli(0.25))
    sample("b", dist.Uniform(0, jnp.array([1.0, 9.0])[k]))


@pytest.mark.parametrize(
    "fn, mean, log_evidence",
    [
        (slab, *slab_answers(4.0)[:2]),
        pytest.param(lambda: slab(1.0), *slab_answers(1.0)[:2], marks=slow),
        pytest.param(
            far_apart, np.exp(20.1025), np.log(0.5 * norm.pdf(0.2, 0, 0.02**0.5)), marks=slow
        ),
        pytest.param(own_supports, 1.5, 0.0, marks=slow),
    ],
)
def test_a_law_that_depends_on_a_discrete_site_is_covered_in_every_case(fn, mean, log_evidence):
    q, masses, found = by_grid(fn)
    np.testing.assert_allclose([masses @ q["b"] / mean, found], [1, log_evidence], atol=5e-3)


@slow
def test_infer_finds_the_slab_and_draws_its_switch():
    result = jaxmp.infer(KEY, from_numpyro(slab, 2.0), ess=400)
    mean, _, share = slab_answers(2.0)
    b, on = result.draws["b"], result.draws["on"]
    assert chain_z_scores(b, mean) < 4 and chain_z_scores(on, share) < 4
    assert np.abs(b[on == 0]).max() < 0.06 and "on" in result.summary().index


@pytest.mark.parametrize(
    "law",
    [
        lambda s: dist.Normal(0, s),
        lambda s: dist.Uniform(0, s),
        pytest.param(lambda s: dist.Exponential(s), marks=slow),
        pytest.param(lambda s: dist.Weibull(1.0, s), marks=slow),
        pytest.param(lambda s: dist.Normal(jnp.sqrt(s)), marks=slow),
        pytest.param(lambda s: dist.MultivariateNormal(0, scale_tril=s * jnp.eye(1)), marks=slow),
    ],
)
def test_invalid_parameters_have_no_mass(law):
    q, masses, log_evidence = by_grid(lambda: sample("x", law(sample("s", dist.Normal()))))
    assert masses[q["s"] < 0].sum() == 0
    np.testing.assert_allclose(log_evidence, np.log(0.5), atol=0.01)


class Positive(dist.Normal):
    support = constraints.positive


def patched():
    law = dist.Normal(1.0, 1.0)
    law.support = constraints.positive
    return law


class NoJacobian(transforms.AffineTransform):
    def log_abs_det_jacobian(self, x, y, intermediates=None):
        return jnp.zeros_like(x)


@pytest.mark.parametrize(
    "law, log_mass",
    [
        (lambda: Positive(1.0, 1.0), norm.logcdf(1)),
        (patched, norm.logcdf(1)),
        (lambda: dist.TransformedDistribution(dist.Normal(), NoJacobian(1e3, 50.0)), np.log(50)),
    ],
)
def test_a_law_that_is_not_numpyros_own_is_read_through_its_density(law, log_mass):
    np.testing.assert_allclose(by_grid(lambda: sample("x", law()))[2], log_mass, atol=2e-3)


@slow
def test_a_mask_around_a_scan_is_heeded():
    def fn():
        with handlers.mask(mask=False):
            scan(lambda last, _: (sample("x", dist.Normal(last)), None), 0.0, None, length=3)
        sample("y", dist.Normal(sample("mu", dist.Normal())), obs=1.0)

    with jax.enable_x64():
        assert not assert_same_density(fn).prior.is_proper


@pytest.mark.parametrize(
    "low, high",
    [
        (0, np.inf),
        (20, None),
        pytest.param(None, -50, marks=slow),
        pytest.param(30, 30.1, marks=slow),
        pytest.param(-np.inf, np.inf, marks=slow),
    ],
)
def test_truncated_normals_far_out_and_with_infinite_bounds(low, high):
    y = -50.0 if low is None else max(low, 1.0)

    def cut():
        x = sample("x", dist.TruncatedNormal(0, 1, low=low, high=high))
        sample("y", dist.Normal(x, 1), obs=y)

    q, masses, log_evidence = by_grid(cut)
    ends = np.array([-np.inf if low is None else low, np.inf if high is None else high])
    exact = stats.truncnorm(*(ends - y / 2) * 2**0.5, y / 2, 0.5**0.5)
    x = exact.mean()
    np.testing.assert_allclose(masses @ q["x"], x, atol=1e-3)
    joint = stats.truncnorm(*ends).logpdf(x) + norm.logpdf(y, x)
    np.testing.assert_allclose(log_evidence, joint - exact.logpdf(x), atol=2e-3)


@slow
def test_truncated_data_have_a_gradient_and_are_simulated():
    low, high = np.array([30.0, -np.inf]), np.array([np.inf, 1.0])

    def fn():
        law = dist.TruncatedNormal(sample("mu", dist.Normal()), 1.0, low=low, high=high)
        sample("y", law, obs=np.array([30.1, 0.5]))

    model, exact = from_numpyro(fn), lambda mu: stats.truncnorm(low - mu, high - mu, mu)
    slope = np.diff([exact(mu).logpdf([30.1, 0.5]).sum() for mu in (-1e-4, 1e-4)]) / 2e-4
    np.testing.assert_allclose(jax.grad(model.loglikelihood)({"mu": 0.0})["mu"], slope, atol=2e-3)
    new = jax.jit(jax.vmap(lambda k: model.simulate(k, {"mu": 0.0})))(jax.random.split(KEY, 4000))
    assert z_scores(new["y"], exact(0).mean()).max() < 4


@pytest.mark.parametrize("scale", [1.0, pytest.param(2.0, marks=slow)])
def test_masked_discrete_entries_add_nothing_to_the_evidence(scale):
    def padded(count):
        mu = sample("mu", dist.Normal())
        with (
            plate("n", count),
            handlers.mask(mask=np.arange(count) < 2),
            handlers.scale(scale=scale),
        ):
            z = sample("z", dist.Categorical(jnp.ones(3) / 3))
            sample("y", dist.Normal(mu + z, 1), obs=jnp.ones(count))

    mu = np.linspace(-8, 8, 1601)
    each = ((norm.pdf(1, mu[:, None] + np.arange(3)) / 3) ** scale).sum(1)
    np.testing.assert_allclose(by_grid(padded, 6)[2], np.log(norm.pdf(mu) @ each**2 / 100), 1e-4)


def two():
    mu, z = sample("mu", dist.Normal(5, 1)), sample("z", dist.Bernoulli(0.5))
    with plate("n", 4):
        sample("y", dist.Normal(deterministic("mean", mu * (2 * z - 1)), 1), obs=jnp.full(4, 5.0))


@slow
def test_predictions_take_discrete_sites_from_their_posterior():
    model = from_numpyro(two)
    result = jaxmp.infer(KEY, model, ess=400)
    assert (result.draws["z"] == 1).all() and (result.draws["mean"] == result.draws["mu"]).all()
    for each in (result, result_of({"mu": result.draws["mu"]})):
        new = each.to_arviz(model, key=KEY).posterior_predictive["y"].values
        assert chain_z_scores(new.mean(-1), 5.0) < 4


def nested(mu):
    kind = sample("kind", dist.Bernoulli(0.4))
    with plate("n", 3):
        z = sample("z", dist.Bernoulli(jnp.array([0.1, 0.8])[kind]))
        sample("y", dist.Normal(mu * z, 1), obs=np.array([0.2, 0.9, 0.5]))


def chain(mu, moves=((0.9, 0.1), (0.2, 0.8))):
    def step(last, y):
        z = sample("z", dist.Categorical(jnp.array(moves)[last]))
        sample("y", dist.Normal(mu * z, 1), obs=y)
        return z, None

    scan(step, 0, jnp.array([0.2, 0.9, 0.5, 1.5, -0.3]))


def two_steps_back(mu):
    def step(last, y):
        z = sample("z", dist.Bernoulli(0.1 + 0.8 * last[0]))
        sample("y", dist.Normal(mu * z, 1), obs=y)
        return (last[1], z), None

    scan(step, (0, 1), jnp.array([0.2, 0.9, 0.5, 1.5, -0.3]), history=2)


def from_one(mu):
    sample("y", dist.Normal(mu * sample("z", dist.DiscreteUniform(1, 3)), 1), obs=2.5)


@pytest.mark.parametrize(
    "part",
    [
        nested,
        pytest.param(chain, marks=slow),
        pytest.param(lambda mu: chain(mu, ((0.7, 0.3), (0.0, 1.0))), marks=slow),
        pytest.param(two_steps_back, marks=slow),
        pytest.param(from_one, marks=slow),
    ],
)
def test_discrete_sites_are_drawn_from_their_joint_posterior(part):
    fn = lambda: part(sample("mu", dist.Normal()))
    model = from_numpyro(fn)
    draws = model.completed(KEY, {"mu": np.ones((2, 4096), np.float32)})
    rows = np.concatenate([draws[k].reshape(8192, -1) for k in model.discrete], axis=1)
    cases = np.array(list(itertools.product(*(np.unique(rows),) * rows.shape[1])))

    def joint(case):
        parts = jnp.split(case, np.cumsum([draws[k][0, 0].size for k in model.discrete]))
        given = {
            k: x.reshape(draws[k].shape[2:]) for k, x in zip(model.discrete, parts, strict=False)
        }
        return log_density(fn, (), {}, given | {"mu": 1.0})[0]

    exact = np.asarray(jax.jit(jax.vmap(joint))(cases), float)
    np.testing.assert_allclose(model.logdensity({"mu": 1.0}), special.logsumexp(exact), 1e-5)
    expected = 8192 * special.softmax(exact)

    def p_value(rows):
        counts = (rows[:, None] == cases).all(-1).sum(0)
        is_possible = expected > 1e-9
        misfit = np.sum((counts - expected) ** 2 / np.maximum(expected, 1))
        return stats.chi2(is_possible.sum() - 1).sf(misfit)

    assert p_value(rows) > 1e-3
    if rows.shape[1] > 1:  # the twin has the right marginals alone
        assert p_value(np.random.default_rng(0).permuted(rows, axis=0)) < 1e-3


def test_a_sum_over_a_plate_of_discrete_sites_is_refused():
    def fn():
        with plate("n", 3):
            on = sample("on", dist.Bernoulli(0.5))
        sample("y", dist.Normal(sample("b", dist.Normal()) + on.sum()), obs=1.0)

    with pytest.raises(ValueError, match=r"cannot sum out the discrete sites \['on'\]"):
        from_numpyro(fn)


T, W = np.linspace(-1, 1, 100), np.pi * np.arange(1, 61) / 3


def curve():
    size, length = sample("size", dist.HalfNormal(2)), sample("length", dist.LogNormal(-1.5, 1))
    b = jnp.sqrt(size * length * jnp.exp(-((length * W) ** 2) / 2))
    b *= sample("b", dist.Normal().expand([60]))
    sample("y", dist.Normal(np.sin(np.outer(T + 1.5, W)) @ b, 0.1), obs=np.sign(np.sin(5 * T)))


def smooth():
    f = hsgp_squared_exponential(T, 1.0, sample("length", dist.LogNormal()), 3.0, 80)
    sample("y", dist.Normal(f, 0.3), obs=np.sin(2 * T))


@pytest.mark.parametrize("fn", [curve, smooth])
def test_the_root_of_a_spectrum_that_underflows_has_a_gradient(fn):
    with jax.enable_x64():
        model = from_numpyro(fn)
        value = jax.jit(jax.value_and_grad(lambda z: in_white(model, z)[1]))
        z, way = np.ones(model.prior.white_size), np.cos(np.arange(model.prior.white_size))
        change = (value(z + 1e-6 * way)[0] - value(z - 1e-6 * way)[0]) / 2e-6
        np.testing.assert_allclose(value(z)[1] @ way, change, rtol=1e-5)


@slow
def test_infer_keeps_the_gradient_of_a_spectrum():
    result = jaxmp.infer(KEY, from_numpyro(curve), ess=400, max_evaluations=100_000)
    assert not result.warnings and "no gradient" not in result.method


@slow
def test_loo_keeps_each_event_that_has_any_datum():
    seen = np.arange(4) < np.array([[4], [3], [0], [2]])

    def visits():
        law = dist.Normal(sample("mu", dist.Normal()), jnp.ones((4, 4)))
        sample("y", law.mask(seen).to_event(1), obs=jnp.ones((4, 4)))

    terms = result_of({"mu": np.zeros((1, 2))}).to_arviz(from_numpyro(visits)).log_likelihood["y"]
    np.testing.assert_allclose(terms[0, 0], norm.logpdf(1) * np.array([4, 3, 2]), 1e-5)


@pytest.mark.parametrize("is_mixture", [False, pytest.param(True, marks=slow)])
def test_loo_terms_are_not_scaled(is_mixture):
    def fn():
        mu = sample("mu", dist.Normal())
        with plate("n", 2):
            z = sample("z", dist.Bernoulli(0.3)) if is_mixture else 0
            with handlers.scale(scale=10):
                sample("y", dist.Normal(mu + z), obs=np.zeros(2))

    exact = np.log(norm.pdf([0, 1]) @ [0.7, 0.3]) if is_mixture else norm.logpdf(0)
    terms = jax.jit(from_numpyro(fn).pointwise_loglikelihood)({"mu": 0.0})
    np.testing.assert_allclose(terms["y"], [exact] * 2, 1e-5)


@pytest.mark.parametrize(
    "law, exact",
    [
        (lambda mu: dist.LogNormal(mu, 1), stats.lognorm(1)),
        pytest.param(lambda mu: dist.StudentT(3.0, mu), stats.t(3), marks=slow),
        pytest.param(lambda mu: dist.Beta(2 + mu, 3.0), stats.beta(2, 3), marks=slow),
    ],
)
def test_each_step_of_a_scan_is_simulated_with_its_own_noise(law, exact):
    def series():
        mu = sample("mu", dist.Normal(0, 0.01))
        scan(lambda c, y: (c, sample("y", law(mu), obs=y)), 0.0, jnp.full(1000, 0.5))

    new = jax.jit(from_numpyro(series).simulate)(KEY, {"mu": 0.0})["y"]
    assert stats.kstest(new, exact.cdf).pvalue > 1e-3


def test_a_param_is_warned_of_unless_it_was_given_a_value():
    fn = lambda: sample("x", dist.Normal(param("shift", 0.0)))
    with pytest.warns(UserWarning, match="'shift' is not inferred"):
        from_numpyro(fn)
    assert from_numpyro(handlers.substitute(fn, {"shift": 2.0})).prior.point(np.zeros(1))["x"] == 2


@pytest.mark.parametrize(
    "hidden",
    [handlers.block(lambda: sample("x", dist.Normal())), lambda: jax.random.normal(prng_key())],
)
def test_randomness_that_no_site_records_is_refused(hidden):
    with pytest.raises(ValueError, match="no site records"):
        from_numpyro(lambda: factor("y", sample("mu", dist.Normal()) * hidden()))


@pytest.mark.parametrize("prefix", ["a", "a/b"])
def test_a_scoped_plate_is_one_axis(prefix):
    def fn():
        with handlers.scope(prefix=prefix), plate("n", 3):
            sample("y", dist.Normal(sample("x", dist.Normal())), obs=np.ones(3))

    model = from_numpyro(fn)
    data = result_of({f"{prefix}/x": np.zeros((1, 2, 3))}).replace(dims=model.dims).to_arviz(model)
    (x,), (y,) = data.posterior.values(), data.observed_data.values()
    assert x.dims[2:] == y.dims == (prefix.replace("/", "_") + "_n",)


def test_data_that_were_read_in_float32_are_read_again_in_float64():
    y = 1e7 + np.array([0.1, 0.3])
    fn = lambda: sample("y", dist.Normal(1e7 + sample("m", dist.Normal()), 0.1), obs=y)
    single = from_numpyro(fn)
    with jax.enable_x64():
        value = from_numpyro(fn).loglikelihood({"m": 0.2})
    np.testing.assert_allclose(value, 2 * norm.logpdf(0.1, 0, 0.1), 1e-6)
    assert single.prior.dtype == np.float32
