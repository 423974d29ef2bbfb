"""Any nesting of samplers, rules, jumps, references and units keeps its target."""

import random

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.testing import check_invariance
from tests.helpers import KEY, normal, skewed, skewed_draws

pytestmark = pytest.mark.usefixtures("quick_compiling")

DRAWS = skewed_draws(40_000)


def kernel(rng, target, unit, depth):
    """A random kernel for a density of `unit`-sized numbers."""
    if depth:
        parts = [kernel(rng, target, unit, rng.randrange(depth)) for _ in range(2)]
        mixed = jaxmp.mixture(*parts, weights=[1, rng.uniform(0.2, 5)])
        return rng.choice([mixed, jaxmp.cycle(*parts)])
    p = rng.choice([1, 2, 3, 8])
    matrix = np.random.default_rng(rng.randrange(100)).random((p + 1, p + 1)) ** 4
    matrix = (matrix + matrix.T) * (1 - np.eye(p + 1))
    rules = [jaxmp.Barker(), jaxmp.ForcedMove(), jaxmp.Metropolis()]
    rules.append(jaxmp.Metropolis(matrix / matrix.sum(axis=1).max() * 0.99))
    options = {"num_proposals": p, "selection": rng.choice(rules), "num_jumps": rng.choice([1, 3])}

    def gaussian():
        mean, std = rng.uniform(-1, 1) * unit, rng.uniform(1, 2) * unit
        by_root = jaxmp.Gaussian(mean, sqrt_cov=lambda z: std * z)
        return rng.choice([by_root, jaxmp.Gaussian(mean, std)])

    def mpcn():
        prior, reference = gaussian(), rng.choice([None, gaussian()])
        likelihood = lambda q: target(q) - prior.logdensity(q)
        return jaxmp.mpcn(likelihood, prior, rho=rng.random(), reference=reference, **options)

    def hmc():
        mass = jnp.ravel(unit) ** 2
        return jaxmp.mhmc_resampling(target, step_size=0.6, inverse_mass_matrix=mass, **options)

    walk = lambda: jaxmp.random_walk(target, step_size=rng.uniform(0.3, 2) * unit, **options)
    apart = lambda: jaxmp.independence(target, gaussian(), **options)
    return rng.choice([mpcn, mpcn, walk, hmc, apart])()


def combination(seed, bias=0.0):
    rng = random.Random(seed)
    unit = 10 ** jnp.array([rng.uniform(-9, 9) for _ in range(3)])
    target = lambda q: skewed(q / unit) + bias * normal(q / unit)
    if seed % 3:
        return kernel(rng, target, unit, seed % 3), DRAWS * unit

    def head(rest):
        return kernel(random.Random(seed), lambda x: target(jnp.r_[x, rest[1]]), unit[:2], 1)

    def tail(rest):
        return kernel(random.Random(-seed), lambda x: target(jnp.r_[rest[0], x]), unit[2:], 0)

    return jaxmp.blocks({0: head, 1: tail}), tuple(jnp.split(DRAWS * unit, [2], axis=1))


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 9))]
)
def test_invariance(seed):
    assert check_invariance(KEY, *combination(seed)) < 5.5


@pytest.mark.slow
def test_a_slightly_wrong_target_fails():
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, *combination(1, bias=0.15))
