"""Bad input gets one line that names the argument."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmp
from jaxmp import Barker, Gaussian, Metropolis, Prior, fields
from tests.helpers import KEY, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")

PRIOR = Gaussian(np.zeros(2), 1.0)
mpcn = lambda fn=normal, **o: jaxmp.mpcn(fn, PRIOR, **{"num_proposals": 2} | o)
walk = lambda fn=normal, **o: jaxmp.random_walk(fn, num_proposals=2, **o)
hmc = lambda make=jaxmp.mhmc, **o: make(normal, num_proposals=2, step_size=0.1, **o)
sample = lambda sampler, *start, **o: jaxmp.sample(KEY, sampler, *start, **{"num_steps": 5} | o)
temper = lambda sampler, **o: jaxmp.parallel_tempering(sampler, **{"num_temperatures": 3} | o)
half = lambda x: jnp.where(x[0] > 0, 0.0, -jnp.inf)
problem = lambda data=(0, 1), *std, **o: jaxmp.InverseProblem(jnp.sin, PRIOR, data, *std, **o)
matern = lambda shape=4, **o: fields.matern(shape, **{"length_scale": 1} | o)

column = lambda: pytest.importorskip("pandas").Series([1.0, 2.0])

CASES = [
    ("rho must be between 0 and 1", lambda: mpcn(rho=1.1)),
    ("rho must be between 0 and 1", lambda: jaxmp.pcn(normal, PRIOR, rho=np.nan)),
    ("rho must be one number", lambda: mpcn(rho=[0.1, 0.2])),
    ("num_proposals must be an int", lambda: mpcn(num_proposals=0)),
    ("num_proposals must be an int", lambda: mpcn(num_proposals=2.5)),
    ("batch_size must be an int", lambda: mpcn(batch_size=0)),
    ("Unknown keyword 'jumps'", lambda: mpcn(jumps=2)),
    ("selection must be", lambda: mpcn(selection=Barker)),
    ("mesh must be", lambda: mpcn(mesh=2)),
    ("prior must be a jaxmp.Gaussian", lambda: jaxmp.pcn(normal, normal)),
    ("loglikelihood_fn must be a function", lambda: mpcn(3.0)),
    ("pass its .loglikelihood", lambda: mpcn(problem([0, 1], 1))),
    ("For an unknown level", lambda: problem([0, 1], stats.halfnorm())),
    ("write bounds as", lambda: Prior({"a": (0.1, 0.5)})),
    ("reference has shape", lambda: mpcn(reference=Gaussian(0.0, 1.0))),
    ("std must be positive", lambda: Gaussian(0.0, [1, -1])),
    ("std must be positive", lambda: Gaussian(0.0, np.nan)),
    ("std must be one number or have shape", lambda: Gaussian([0, 0], [1, 1, 1])),
    ("cov is not positive definite", lambda: Gaussian(0.0, cov=[[1, 2], [2, 1]])),
    ("cov must be symmetric", lambda: Gaussian(0.0, cov=[[1, 0], [0.5, 1]])),
    ("cov has 2 rows", lambda: Gaussian([0, 0, 0], cov=np.eye(2))),
    ("only one of std", lambda: Gaussian(0.0, 1.0, cov=np.eye(2))),
    ("sqrt_cov must be linear", lambda: Gaussian([0, 0], sqrt_cov=lambda z: z + 1)),
    ("position has shape .3,. but the prior", lambda: sample(mpcn(), [0, 0, 0])),
    ("data has shape .2, 1.", lambda: jaxmp.InverseProblem(jnp.sin, PRIOR, [[0], [1]], 1)),
    ("noise_std must be positive", lambda: jaxmp.InverseProblem(jnp.sin, PRIOR, [0, 1], 0)),
    ("data must be finite", lambda: jaxmp.InverseProblem(jnp.sin, PRIOR, [0, np.nan], 1)),
    ('missing="drop"', lambda: problem([0, np.nan], 1)),
    ("data must be finite, got inf", lambda: problem([0, np.inf], 1, missing="drop")),
    ("missing must be", lambda: problem([0, 1], 1, missing="ignore")),
    ("exactly one of noise_std and noise_cov", lambda: problem()),
    ("noise_std must be positive", lambda: problem([0, 1], np.ma.masked_equal([1, 2], 2))),
    ("noise_std must be one number or", lambda: problem([0, 1], lambda q: jnp.ones(3))),
    ("noise_std must be one value for all", lambda: problem([0, 1], {"a": 1})),
    ("noise_cov is not positive definite", lambda: problem(noise_cov=[[1, 2], [2, 1]])),
    ("noise_cov must have shape .2, 2.", lambda: problem(noise_cov=[1, 1])),
    ("prior..n.. is discrete", lambda: Prior({"n": stats.poisson(3)})),
    ("prior..a.. is not frozen", lambda: Prior({"a": stats.gamma})),
    ("prior..a.. must be a distribution", lambda: Prior({"a": 1.0})),
    ("parameters outside their range", lambda: Prior(stats.gamma(-1))),
    ("scale of prior must be positive", lambda: Prior(stats.gamma(1, scale=0))),
    ("dependent coordinates", lambda: Prior(stats.wishart(3, np.eye(2)))),
    ("too narrow for float32", lambda: Prior(stats.uniform(1e9, 1))),
    ("map has no density", lambda: Prior(PRIOR).map(jnp.sort).logdensity([0, 1])),
    ("given to map is not JAX code", lambda: Prior(PRIOR).map(np.sort)),
    (
        "position..a.. is -1, outside its prior's support.* between 0 and inf",
        lambda: sample(jaxmp.pcn(lambda q: 0.0, Prior({"a": stats.expon()})), {"a": -1}),
    ),
    ("length_scale must be positive", lambda: matern(length_scale=0)),
    ("smoothness must be from", lambda: matern(smoothness=np.inf)),
    ("shape must have 1 to 3 axes", lambda: matern((2, 2, 2, 2))),
    ("size it by the field's white_size", lambda: matern().point(np.zeros(4))),
    ("kernel is not positive definite", lambda: fields.from_kernel([0, 1], lambda r: 1 + r)),
    ("rank must be at most", lambda: fields.from_kernel([0, 1], jnp.minimum, rank=3)),
    ("must return one number, got shape .2,.", lambda: sample(mpcn(jnp.sin))),
    ("is not JAX code.*black_box", lambda: sample(mpcn(lambda q: np.asarray(q).sum()))),
    (
        "last failed with NameError",
        lambda: sample(mpcn(jaxmp.black_box(lambda q: typo, on_error="reject"))),
    ),
    ("step_size must be positive", lambda: walk(step_size=0)),
    ("step_size must be one number or", lambda: walk(step_size=[1, 1, 1]).init([0, 0])),
    ("increment must return", lambda: sample(walk(increment=lambda key, x: 1.0), [0, 0])),
    ("Barker's rule", lambda: hmc(selection=Barker())),
    ("num_jumps=1", lambda: hmc(num_jumps=2)),
    ("omit batch_size", lambda: hmc(batch_size=1)),
    ("inverse_mass_matrix has 3 rows", lambda: hmc(inverse_mass_matrix=[1, 1, 1]).init([0, 0])),
    ("a simplex in 2 dimensions", lambda: jaxmp.simplicial(normal, num_proposals=3).init([0, 0])),
    ("weights sum to 1.2", lambda: Metropolis([0.6, 0.6])),
    ("weights sum to 1.2", lambda: walk(selection=Metropolis(0.6))),
    ("weights for 2 proposals", lambda: walk(selection=Metropolis([0.1, 0.1, 0.1]))),
    ("must be symmetric", lambda: Metropolis([[0, 0.5], [0.4, 0]])),
    ("must be symmetric", lambda: walk(selection=Metropolis([0.1, 0.6]), num_jumps=2)),
    ("must be symmetric", lambda: hmc(jaxmp.mhmc_resampling, selection=Metropolis([0.1, 0.6]))),
    ("use involutive_resampling", lambda: jaxmp.involutive(normal, max, max, [max], num_jumps=2)),
    ("Kernel 1 must be a sampler", lambda: jaxmp.cycle(walk(), normal)),
    ("weights must have one number", lambda: jaxmp.mixture(walk(), weights=[1, 2])),
    ("no part 'b'", lambda: jaxmp.blocks(b=lambda rest: walk()).init({"a": 0})),
    ("give a reference", lambda: temper(walk())),
    ("betas must be", lambda: temper(mpcn(), betas=[1, 0.5, 0.1])),
    ("cannot be tempered", lambda: temper(jaxmp.blocks(a=lambda rest: walk()))),
    ("key must be one JAX random key", lambda: jaxmp.sample(0, mpcn(), num_steps=5)),
    ("thin must be an int", lambda: sample(mpcn(), thin=0)),
    ("no prior to start from", lambda: sample(walk())),
    (
        "positions must have one start",
        lambda: sample(mpcn(), positions=np.ones((3, 2)), num_chains=2),
    ),
    ("Chain 1 has no finite log density", lambda: sample(walk(half), positions=[[1, 0], [-1, 0]])),
    ("position must be finite", lambda: sample(mpcn(), [0, np.nan])),
    ("raise thin.* keep", lambda: sample(walk(), np.zeros(100_000), num_steps=10**9)),
    (
        "has no gradient",
        lambda: jaxmp.mhmc(jaxmp.black_box(np.sum), num_proposals=2, step_size=1).init([0, 0]),
    ),
    (r"\.to_numpy\(\)", lambda: sample(walk(lambda x: normal(x - column())), [0, 0])),
    ("keep=", lambda: sample(walk(lambda x: (normal(x), {"extra": x})), [0, 0])),
    ("eqx.partition", lambda: Gaussian(eqx.nn.MLP(1, 1, 2, 1, key=KEY), 1.0)),
    ("float32 cannot hold", lambda: Gaussian(np.array([1e40]), 1.0)),
    ("masked entries", lambda: Gaussian(np.ma.masked_equal([1.0, 2.0], 2), 1.0)),
    ("give workers=1", lambda: jaxmp.black_box(np.sum, timeout=1)),
    ("on_error must be", lambda: jaxmp.black_box(np.sum, on_error="ignore")),
]


@pytest.mark.parametrize("message, call", CASES, ids=[message for message, _ in CASES])
def test_refused(message, call):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


def test_big_endian_numbers_just_work():
    data = np.array([0.5, 1], ">f8")
    assert problem(data, data).loglikelihood(jnp.zeros(2)) == -1
    assert mpcn().init(data).logdensity == -0.625


def test_blackjax_names_for_the_arguments_work():
    sampler = mpcn()
    state = sampler.init(position=[0, 0], rng_key=KEY)
    found = [sampler.step(**{name: KEY}, state=state)[0].position for name in ("rng_key", "key")]
    np.testing.assert_array_equal(*found)
