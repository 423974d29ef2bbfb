"""The PDE problems under the samplers. The experiments check their long-run figures."""

import jax
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.mark.slow
def test_hmc_on_advection_diffusion_keeps_its_energy():
    problem = jaxmp.problems.advection_diffusion(scalar_cutoff=4)
    options = {"step_size": 0.01, "inverse_mass_matrix": problem.prior.std**2}
    sampler = jaxmp.mhmc(problem.logdensity, num_proposals=4, **options)
    start = problem.prior.sample(KEY)
    state, info = jax.jit(lambda: sampler.step(jax.random.key(1), sampler.init(start)))()
    assert info.acceptance_rate > 0.98 and not np.array_equal(state.position, start)
