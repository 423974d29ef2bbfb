"""Cases on which XLA never finished. A hang cannot be interrupted, so they get a process."""

import pytest

from tests.helpers import python

PROGRAM = """
import jax, jax.numpy as jnp, jaxmp
from experiments.benchmarks.compiling import euler
key, bowl = jax.random.key(0), lambda x: -0.5 * x**2
for p in {sizes}:
    draws = jaxmp.sample(key, jaxmp.random_walk(bowl, num_proposals=p), 0.0, num_steps=4000).draws
    assert abs(draws.var() - 1) < 0.15
    sampler = jaxmp.mpcn(euler, jaxmp.Gaussian(jnp.ones(4), 0.1), num_proposals=p)
    jax.block_until_ready(jax.jit(sampler.step)(key, sampler.init(jnp.ones(4))))
"""


@pytest.mark.slow
@pytest.mark.parametrize("sizes, is_double", [((8, 16), "0"), ((24,), "1")])
def test_small_clouds_compile(sizes, is_double, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", is_double)
    with python("-c", PROGRAM.format(sizes=sizes)) as process:
        try:
            assert process.wait(timeout=600) == 0
        finally:
            process.kill()
