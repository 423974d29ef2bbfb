"""`until_ess`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY, normal

SAMPLER = jaxmp.mpcn(normal, jaxmp.Gaussian(jnp.zeros(3), 1.0), num_proposals=2)


def run(ess, num_steps=100_000, **options):
    options |= {"num_chains": 4, "adapt": False, "num_steps": num_steps}
    return jaxmp.sample(KEY, SAMPLER, until_ess=ess, **options)


def test_it_stops_soon_after_the_goal():
    result = run(1000)
    table = result.summary()
    assert result.is_complete and result.draws.shape == (4, result.num_steps, 3)
    assert 1000 <= table["ess_bulk"].min() < 1400 and table["r_hat"].max() < 1.01


def test_the_cap_warns():
    with pytest.warns(jaxmp.SamplingWarning, match="reached its cap.*Raise num_steps"):
        assert run(10_000, num_steps=3000).num_steps == 3000


def test_a_larger_goal_extends_a_checkpoint(tmp_path):
    first = run(500, checkpoint=tmp_path)
    assert run(500, checkpoint=tmp_path).num_steps == first.num_steps
    assert jaxmp.load(tmp_path).is_complete
    np.testing.assert_array_equal(run(1000, checkpoint=tmp_path).draws, run(1000).draws)
