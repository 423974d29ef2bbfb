"""A key gives the chain that it gave in the first release, or its checkpoints would not resume."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY, normal

RELEASED = json.loads(Path(__file__).with_name("released_chains.json").read_text())
SIZES = [(5, 3), (1023, 2), (9000, 7), (300, 2050)]  # one batch or several, short rows or long


def last_position(name, p, d):
    prior = jaxmp.Gaussian(0.1, np.linspace(1, 2, d) / d**0.5)
    sampler = {
        "mpcn": jaxmp.mpcn(normal, prior, num_proposals=p, rho=0.7),
        "random_walk": jaxmp.random_walk(normal, num_proposals=p, step_size=prior.std),
    }[name]
    keys = jax.random.split(KEY, 4)
    run = jax.jit(lambda x: jax.lax.scan(lambda s, k: sampler.step(k, s), sampler.init(x), keys))
    return np.asarray(run(jnp.zeros(d))[0].position)[[0, 1, -1]]


@pytest.mark.parametrize("p, d", SIZES)
@pytest.mark.parametrize("name", ["mpcn", "random_walk"])
def test_four_steps_end_where_they_did(name, p, d):
    np.testing.assert_allclose(last_position(name, p, d), RELEASED[f"{name} {p} {d}"], atol=1e-5)
