"""`num_evaluations` is what a model that counts its calls has counted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY

pytestmark = [
    pytest.mark.usefixtures("quick_compiling"),
    pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning"),
]
PRIOR = jaxmp.Gaussian(jnp.zeros(2), 1.0)
mpcn = lambda f, **o: jaxmp.mpcn(f, PRIOR, num_proposals=3, **o)
walk = lambda f: jaxmp.random_walk(f, num_proposals=3)
CASES = {
    "random_walk": (walk, {}),
    "look-ahead": (lambda f: jaxmp.pcn(f, PRIOR), {"lookahead": 4}),
    "mpcn in batches": (lambda f: mpcn(f, batch_size=2, num_jumps=2), {}),
    "simplicial": (lambda f: jaxmp.simplicial(f, num_proposals=2), {}),
    "independence": (lambda f: jaxmp.independence(f, PRIOR, num_proposals=3), {}),
    "hmc": (lambda f: jaxmp.mhmc_resampling(f, num_proposals=3, step_size=0.3), {}),
    "laplace": (lambda f: mpcn(f, reference=jaxmp.laplace(f, PRIOR, num_starts=2)), {}),
    "cycle": (lambda f: jaxmp.cycle(mpcn(f), jaxmp.pcn(f, PRIOR)), {}),
    "mixture": (lambda f: jaxmp.mixture(walk(f), jaxmp.random_walk_metropolis(f)), {}),
    "tempering": (lambda f: jaxmp.parallel_tempering(mpcn(f), num_temperatures=3), {}),
}
QUICK = ("random_walk", "look-ahead")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_evaluations_are_counted(name):
    calls = []

    def model(x):
        calls.append(x)
        return -0.5 * np.sum(x**2)

    make, options = CASES[name]
    box = jaxmp.black_box(model, gradient=lambda x: -x)
    jax.grad(box)(jnp.ones(2)).block_until_ready()  # its first gradient is checked by differences
    calls.clear()
    sampler = make(box)
    result = jaxmp.sample(
        KEY, sampler, jnp.ones(2), num_steps=30, num_warmup=60, num_chains=2, **options
    )
    assert result.num_evaluations == len(calls)
    assert 90 / options.get("lookahead", 1) < result.num_rounds < result.num_evaluations
