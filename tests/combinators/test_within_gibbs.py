"""`parallel_tempering` as a block."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.combinators import within_gibbs
from tests.helpers import KEY, chain_z_scores, normal

pytestmark = pytest.mark.usefixtures("quick_compiling")

PRIOR = jaxmp.Gaussian(0.0, 4.0)


def joint(x, y):
    """y is standard normal. Given y, x is near y − 6 or, three times as often, near y / 2 + 6."""
    left, right = normal((x - y + 6) / 0.5), jnp.log(3) + normal((x - y / 2 - 6) / 0.5)
    return jnp.logaddexp(left, right) + normal(y)


def by_prior(rest):
    prior = jaxmp.Gaussian(rest["y"], 4.0)
    kernel = jaxmp.mpcn(lambda x: joint(x, rest["y"]) - prior.logdensity(x), prior, num_proposals=4)
    return jaxmp.parallel_tempering(kernel, num_temperatures=4)


def by_reference(rest):
    kernel = jaxmp.random_walk(lambda x: joint(x, rest["y"]), num_proposals=4)
    return jaxmp.parallel_tempering(kernel, num_temperatures=4, reference=PRIOR)


def worst_z(make, **options):
    walk = lambda rest: jaxmp.random_walk(lambda y: joint(rest["x"], y), num_proposals=4)
    sampler, start = jaxmp.blocks(x=make, y=walk), {"x": -9.0, "y": -3.0}
    draws = jaxmp.sample(KEY, sampler, start, num_steps=100_000, num_chains=2, **options).draws
    x, y = draws["x"], draws["y"]
    residual = np.where(x > 0, x - y / 2 - 6, x - y + 6) / 0.5
    values = np.stack([x > 0, y, y**2, residual**2, residual * y], axis=-1)
    return chain_z_scores(values, [0.75, 0, 1, 1, 0]).max()


@pytest.mark.slow
def test_a_tempered_block_weighs_modes_that_move_with_the_rest():
    assert worst_z(by_prior, adapt=False) < 4.5


@pytest.mark.slow
def test_the_same_with_a_tuned_random_walk():
    assert worst_z(by_reference) < 4.5


@pytest.mark.slow
def test_exchanges_that_are_always_accepted_fail(monkeypatch):
    monkeypatch.setattr(within_gibbs, "whole_density", lambda kernel, state: 0 * state.logdensity)
    assert worst_z(lambda rest: by_prior(rest), adapt=False) > 10


def test_a_ladder_in_nested_blocks_is_refused():
    inner = lambda rest: jaxmp.blocks(x=by_reference)
    with pytest.raises(ValueError, match="block of the outer"):
        jax.eval_shape(jaxmp.blocks(a=inner).init, {"a": {"x": 0.0, "y": 0.0}})
