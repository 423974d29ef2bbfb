"""PyMC models keep their density, their names and their labels."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmp
from jaxmp import from_pymc
from jaxmp.results.export import arviz
from tests.helpers import KEY, chain_z_scores, python, result_of, z_scores
from tests.models.test_numpyro import in_white

with warnings.catch_warnings(action="ignore"):
    pm = pytest.importorskip("pymc")
    import pytensor
    import pytensor.tensor as pt
    from pytensor.compile.ops import wrap_py

pytestmark = [
    pytest.mark.usefixtures("quick_compiling"),
    pytest.mark.filterwarnings("ignore:Data in .* contains missing values"),
    pytest.mark.filterwarnings("ignore:Loop fusion failed"),
]
slow, norm = pytest.mark.slow, stats.norm
Y, X = np.array([0.3, -1.2, 2.0, 0.8]), np.array([-1.0, 0.0, 0.5, 2.0])
ORDERED = pm.distributions.transforms.ordered


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def built(fn):
    with pm.Model() as model:
        fn()
    return model


def weighted(fn, count=2**15):
    """Draws from the map, their weights, and so the evidence, with no chain."""
    with jax.enable_x64():
        model = from_pymc(built(fn))
        z = np.random.default_rng(0).normal(size=(count, model.prior.white_size))
        q, values = jax.device_get(jax.lax.map(lambda z: in_white(model, z), z, batch_size=128))
    assert not np.isnan(values).any()
    return model, q, np.exp(values - norm.logpdf(z).sum(1))


def families():
    a = pm.Gamma("a", 3, 2)
    laws = [
        *(pm.Normal.dist(1, a), pm.HalfNormal.dist(a), pm.LogNormal.dist(1, a)),
        *(pm.Exponential.dist(a), pm.InverseGamma.dist(3, a), pm.Beta.dist(2, a)),
        *(pm.Uniform.dist(-1, a), pm.Cauchy.dist(1, a), pm.HalfCauchy.dist(a)),
        *(pm.Laplace.dist(1, a), pm.Logistic.dist(1, a), pm.Gumbel.dist(1, a)),
        *(pm.StudentT.dist(4, mu=1, sigma=a), pm.HalfStudentT.dist(4, a), pm.Weibull.dist(2, a)),
        *(pm.Dirichlet.dist(a * np.arange(1, 4)), pm.MvNormal.dist(X[:2], np.eye(2) + a)),
        *(pm.VonMises.dist(1, a), pm.TruncatedNormal.dist(1, a, lower=0.5, shape=2)),
        *(pm.ZeroSumNormal.dist(a, shape=(2, 3)), pm.Flat.dist(shape=2), pm.HalfFlat.dist()),
    ]
    for i, law in enumerate(laws):
        pm.modelcontext(None).register_rv(law, f"x{i}")


def others():
    a = pm.HalfNormal("a")
    pm.Triangular("triangular", -a, 1, 0)
    pm.SkewNormal("skew", mu=1e3, sigma=a, alpha=2)
    pm.Truncated("cut", pm.Gamma.dist(2, a), upper=3)
    pm.AR("ar", [0.5], sigma=a, init_dist=pm.Normal.dist(), shape=4)
    walk = pm.GaussianRandomWalk("walk", X[:2], a, init_dist=pm.Normal.dist(1, 2), shape=(2, 3))
    pm.Bernoulli("flips", logit_p=50 + walk[0], observed=[0, 1, 0])
    pm.OrderedLogistic("grades", a, X[:2], observed=[0, 2, 1], compute_p=False)
    pm.CustomDist("own", a, logp=lambda y, a: -pt.abs(y - a), observed=Y)
    pm.Potential("tilt", pt.sin(walk))


@slow
@pytest.mark.parametrize("fn", [families, others])
def test_the_density_is_pymcs(fn):
    original = built(fn)
    theirs = original.compile_logp(jacobian=False, mode=pytensor.compile.Mode("py", "fast_run"))
    with jax.enable_x64():
        model = from_pymc(original)
        z = np.random.default_rng(0).normal(0, 0.5, model.prior.white_size)
        q = jax.device_get(jax.jit(model.prior.point)(z))
        ours = jax.jit(model.logdensity)(q)
        assert np.isfinite(jax.jit(jax.grad(lambda z: in_white(model, z)[1]))(z)).all()
    point = {}
    for x in original.free_RVs:
        value, transform = pt.as_tensor(q[x.name]), original.rvs_to_transforms[x]
        free = value if transform is None else transform.forward(value, *x.owner.inputs)
        given = {original["a"]: pt.as_tensor(q["a"])}
        point[original.rvs_to_values[x].name] = pytensor.graph.clone_replace(free, given).eval()
    np.testing.assert_allclose(ours, theirs(point), rtol=1e-6)
    assert model.prior.improper == ["x20", "x21"] * (fn is families)


def test_a_missing_flip_is_0_or_1():
    flips = np.ma.masked_equal([1, 1, 0, -1], -1)
    model, q, weights = weighted(lambda: pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=flips))
    assert z_scores(weights, 1 / 12) < 4
    y = model.completed(KEY, {"p": np.full((2, 512), 0.6)})["y"].reshape(-1, 4)
    assert (y[:, :3] == [1, 1, 0]).all() and set(y[:, 3]) == {0, 1} and z_scores(y[:, 3], 0.6) < 4


def test_parameter_checks_hold():
    _, q, weights = weighted(lambda: pm.Poisson("y", pm.Normal("rate", 1, 1), observed=[0, 0]))
    assert not weights[q["rate"] < 0].any()
    assert z_scores(weights * (q["rate"] - stats.truncnorm(1, np.inf, -1).mean()), 0) < 4


def test_data_far_from_where_they_are_censored_have_a_gradient():
    y = np.array([-9.0, 0.1, 9.0])
    censored = lambda: pm.Censored("y", pm.Normal.dist(pm.Normal("x"), 0.1), -9, 9, observed=y)
    with jax.enable_x64():
        value, slope = jax.jit(jax.value_and_grad(from_pymc(built(censored)).loglikelihood))(
            {"x": 0.0}
        )
    np.testing.assert_allclose(
        [value, slope["x"]], [2 * norm.logsf(90) + norm.logpdf(0.1, 0, 0.1), 10]
    )


def cholesky(n, eta):
    return pm.LKJCholeskyCov("c", n=n, eta=eta, sd_dist=pm.Exponential.dist(1.0, shape=n))


@slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda: cholesky(2, 1),
        lambda: cholesky(3, 4.0),
        lambda: pm.LKJCorr("c", n=3, eta=2.5),
        lambda: pm.Normal("x", 0, 1, shape=3, transform=ORDERED, initval=X[:3]),
        lambda: pm.StickBreakingWeights("w", 2.0, 2),
        lambda: (pm.Wald("stiffness", 2e11, 1e13), pm.SkewNormal("gap", 1, 1e-9, 1e-10)),
    ],
)
def test_a_prior_has_mass_1(fn):
    model, _, weights = weighted(fn, 2**17)
    assert model.prior.is_proper and z_scores(weights, 1.0) < 4 and stats.sem(weights) < 0.03


@slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda: pm.Normal("x", X, 1, transform=ORDERED, initval=X),
        lambda: pm.Normal("x", transform=pm.distributions.transforms.log, initval=1.0),
        lambda: pm.ICAR("x", 1 - np.eye(3)),
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2),
    ],
)
def test_a_prior_of_unknown_mass_is_named(fn):
    assert from_pymc(built(fn)).prior.improper == ["x"]


def by_grid(log_joint, low, high):
    """The mean of one unknown, and the log evidence."""
    x = np.linspace(low, high, 2001)
    values = np.array([log_joint(each) for each in x])
    return special.softmax(values) @ x, special.logsumexp(values) + np.log(x[1] - x[0])


def marginal(cov):
    return lambda s: stats.halfnorm.logpdf(s) + stats.multivariate_normal(cov=cov(s)).logpdf(Y)


def hierarchy():
    effects = pm.Normal("effects", pm.Normal("mu", 0, 2), pm.HalfNormal("x"), shape=4)
    pm.Normal("y", effects, 1, observed=Y)


def walk():
    level = pm.GaussianRandomWalk(
        "level", 0, pm.HalfNormal("x"), init_dist=pm.Normal.dist(), steps=3
    )
    pm.Normal("y", level, 1, observed=Y)


def process():
    gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, ls=pm.HalfNormal("x")))
    gp.marginal_likelihood("y", X[:, None], Y, sigma=0.5)


def mixture():
    means = pt.stack([0, pm.Normal("x")])
    pm.NormalMixture("y", [0.3, 0.7], mu=means, sigma=1, observed=Y)


def ordered():
    pair = pm.Normal("pair", 0, 1, shape=2, transform=ORDERED, initval=[-1, 1])
    pm.Normal("y", pm.Deterministic("x", pair[1] - pair[0]), 1, observed=1.0)


def censored():
    pm.Censored("y", pm.Normal.dist(pm.Normal("x")), None, 0.8, observed=np.minimum(Y, 0.8))


def imputed():
    cov = np.array([[1, 0.8], [0.8, 1]])
    pm.MvNormal("y", pm.Normal("x") * np.ones(2), cov, observed=np.array([[1, np.nan], [0.5, 2]]))


def covariance():
    root, correlation, _ = cholesky(2, 2)
    pm.Normal("y", pm.Deterministic("x", correlation[0, 1]), 0.3, observed=0.5)


def counts():
    pm.Poisson("y", pm.Gamma("x", 2, 1), observed=[3, 5, 4])


def logistic():
    pm.Bernoulli("y", logit_p=pm.StudentT("x", 4) * X, observed=Y > 0.5)


PAIR, STEPS = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]), np.arange(4)
KNOWN = {
    hierarchy: (marginal(lambda s: 4 + (1 + s**2) * np.eye(4)), 0, 6),
    walk: (marginal(lambda s: 1 + s**2 * np.minimum.outer(STEPS, STEPS) + np.eye(4)), 0, 6),
    process: (
        marginal(lambda s: np.exp(-(((X - X[:, None]) / s) ** 2) / 2) + np.eye(4) / 4),
        1e-6,
        6,
    ),
    mixture: (
        lambda x: norm.logpdf(x) + np.log(0.3 * norm.pdf(Y) + 0.7 * norm.pdf(Y, x)).sum(),
        -6,
        6,
    ),
    ordered: (lambda x: stats.halfnorm(0, 2**0.5).logpdf(x) + norm.logpdf(1, x), 0, 7),
    censored: (lambda x: norm.logpdf([0, 0.3, -1.2], x).sum() + 2 * norm.logsf(0.8, x), -6, 6),
    imputed: (lambda x: norm.logpdf([0, 1], x).sum() + PAIR.logpdf([0.5 - x, 2 - x]), -6, 6),
    covariance: (lambda x: stats.beta(2, 2, -1, 2).logpdf(x) + norm.logpdf(0.5, x, 0.3), -1, 1),
    counts: (
        lambda x: stats.gamma(2).logpdf(x) + stats.poisson(x).logpmf([3, 5, 4]).sum(),
        1e-6,
        15,
    ),
    logistic: (
        lambda x: stats.t(4).logpdf(x) + special.log_expit(np.sign(Y - 0.5) * x * X).sum(),
        -20,
        60,
    ),
}


@slow
@pytest.mark.parametrize("fn", KNOWN)
def test_posteriors_and_evidences_by_quadrature(fn):
    """By importance sampling of what the samplers see."""
    mean, log_evidence = by_grid(*KNOWN[fn])
    model, q, weights = weighted(fn, 2**18)
    weights /= np.exp(log_evidence)
    assert model.prior.is_proper and z_scores(weights, 1.0) < 4 and stats.sem(weights) < 0.03
    assert z_scores(weights * (q["x"] - mean), 0) < 4 < z_scores(weights * (q["x"] - mean), 0.2)


def regression():
    model = pm.modelcontext(None)
    model.add_coords({"site": list("abcd"), "term": ["level", "slope"]})
    x, noise = pm.Data("x", X, dims="site"), pm.Data("noise", 0.5)
    beta = pm.Normal("beta", 0, 2, dims="term")
    mean = pm.Deterministic("mean", beta[0] + beta[1] * x, dims="site")
    pm.Normal("y", mean, noise, observed=pm.Data("measured", Y, dims="site"), dims="site")


@slow
def test_from_a_fit_to_arviz_and_to_new_inputs(tmp_path):
    original = built(regression)
    model, design = from_pymc(original), np.c_[np.ones(4), X]
    result, cov = jaxmp.infer(KEY, model), np.linalg.inv(4 * design.T @ design + np.eye(2) / 4)
    mean = cov @ design.T @ Y * 4
    assert chain_z_scores(result.draws["beta"], mean).max() < 4
    exact = stats.multivariate_normal(cov=4 * design @ design.T + np.eye(4) / 4).logpdf(Y)
    assert abs(result.log_evidence - exact) < max(4 * result.log_evidence_error, 0.01)

    data = result.to_arviz(model, key=KEY)
    assert data.log_likelihood["y"].site.values.tolist() == list("abcd")
    terms = norm.logpdf(Y, result.draws["mean"], 0.5)
    np.testing.assert_allclose(data.log_likelihood["y"], terms, atol=1e-4)
    errors = data.posterior_predictive["y"].values - result.draws["mean"]
    assert stats.kstest(errors.ravel(), norm(0, 0.5).cdf).pvalue > 1e-3
    assert data.constant_data["x"].dims == ("site",) and np.allclose(data.observed_data["y"], Y)
    with warnings.catch_warnings(action="ignore"):  # four data are few for its weights
        assert arviz().loo(data, pointwise=True).pareto_k.shape == (4,)

    result.save(tmp_path / "fit.nc")
    loaded = jaxmp.load(tmp_path / "fit.nc")
    assert loaded.to_arviz().posterior["beta"].term.values.tolist() == ["level", "slope"]
    pm.set_data({"x": [3.0, 5.0]}, original, coords={"site": ["e", "f"]})
    later, rows = from_pymc(original), np.array([[1, 3], [1, 5]])
    new = jaxmp.predict(KEY, loaded, later)["y"] - rows @ mean
    assert chain_z_scores(new, 0).max() < 4
    assert chain_z_scores(new**2, np.diag(rows @ cov @ rows.T) + 0.25).max() < 4
    assert list(loaded.to_arviz(later, key=KEY).posterior_predictive.site) == ["e", "f"]
    with pytest.raises(ValueError, match=r"'y' has shape \(2,\) but data of shape \(4,\)"):
        jaxmp.infer(KEY, later)


def test_new_data_give_the_same_program_and_leave_the_old_model_as_it_was():
    original, q = built(regression), {"beta": np.zeros(2)}
    old = from_pymc(original)
    pm.set_data({"x": np.ones(4), "measured": np.zeros(4), "noise": 1.0}, original)
    new = from_pymc(original)
    assert len({str(jax.make_jaxpr(x.loglikelihood)(q).jaxpr) for x in (old, new)}) == 1
    values = [x.loglikelihood(q) for x in (old, pickle.loads(pickle.dumps(old)), new)]
    exact = [norm.logpdf(Y, 0, 0.5).sum()] * 2 + [4 * norm.logpdf(0)]
    np.testing.assert_allclose(values, exact, 1e-5)


@slow
def test_a_refit_to_new_data_compiles_nothing(compilations):
    original = built(regression)
    jaxmp.infer(KEY, from_pymc(original))
    pm.set_data({"x": X + 0.1, "measured": Y + 0.1, "noise": 0.6}, original)
    compilations.clear()
    jaxmp.infer(KEY, from_pymc(original))
    assert not compilations


@slow
def test_the_evidence_under_a_flat_prior_is_nan_and_names_it():
    result = jaxmp.infer(KEY, from_pymc(built(lambda: pm.Normal("y", pm.Flat("x"), observed=Y))))
    assert chain_z_scores(result.draws["x"], Y.mean()) < 4
    with pytest.warns(UserWarning, match="the prior of 'x' is flat"):
        assert np.isnan(result.log_evidence)


@slow
def test_a_new_group():
    def later():
        hierarchy()
        model = pm.modelcontext(None)
        pm.Poisson("count", pt.exp(pm.Normal("new", model["mu"], model["x"])))

    draws = {"mu": np.ones((2, 1024)), "x": np.full((2, 1024), 0.5)}
    new = jaxmp.predict(KEY, result_of(draws), from_pymc(built(later)))
    assert stats.kstest(new["new"].ravel(), norm(1, 0.5).cdf).pvalue > 1e-3
    assert z_scores((new["count"] - np.exp(new["new"])).ravel(), 0) < 4


@slow
def test_variables_with_named_axes():
    with warnings.catch_warnings(action="ignore"):
        import pymc.dims as pmd

        with pm.Model(coords={"site": list("abcd")}) as original:
            x = pmd.Normal("x", 0, pmd.HalfNormal("s", 1), dims="site")
            pmd.Normal("y", x, 1, observed=pmd.Data("measured", Y, dims="site"))
    model = from_pymc(original)
    exact = stats.halfnorm.logpdf(2) + norm.logpdf(X, 0, 2).sum() + norm.logpdf(Y, X).sum()
    np.testing.assert_allclose(model.logdensity({"s": 2.0, "x": X}), exact, 1e-5)
    assert model.dims == {"x": ["site"]}


def test_refusals():
    @wrap_py([pt.dscalar], [pt.dscalar])
    def solver(x):
        return x

    batch = lambda: pm.Minibatch(Y, batch_size=2)
    for message, fn in {
        "'k' is discrete.*pm.Mixture": lambda: pm.Normal(
            "y", pm.Normal("x", pm.Bernoulli("k", 0.5)), observed=1.0
        ),
        "'y' cannot be computed in JAX.*solver": lambda: pm.Normal(
            "y", solver(pm.Normal("x")), observed=1.0
        ),
        "'y'.*Minibatch": lambda: pm.Normal("y", pm.Normal("x"), observed=batch(), total_size=4),
        "'z' is computed from random": lambda: pm.Deterministic(
            "z", pm.Normal("x") + pm.Normal.dist()
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            from_pymc(built(fn))
    with pytest.raises(TypeError, match="must be a pymc.Model"):
        from_pymc(hierarchy)


@slow
def test_neither_language_is_imported_and_no_setting_is_changed():
    program = """
import sys, jax, jaxmp
assert not {"numpyro", "pymc", "pytensor"} & sys.modules.keys()
import pymc
with pymc.Model() as model:
    pymc.Normal("x")
jaxmp.from_pymc(model)
assert not jax.config.jax_enable_x64
"""
    with python("-c", program) as process:
        assert process.wait() == 0
