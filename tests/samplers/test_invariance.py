"""Every sampler leaves its target as it is, and its wrong twin does not."""

from typing import ClassVar

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.support import trees
from jaxmp.testing import check_invariance
from tests.helpers import KEY, normal, skewed, skewed_draws, z_scores, zoo

DRAWS = skewed_draws()
ZOO = zoo(skewed, jnp.zeros(3))
RULES = (jaxmp.Barker(), jaxmp.Metropolis(), jaxmp.ForcedMove())
ANY_RULE = [
    "mpcn",
    "random_walk",
    "independence",
    "direct",
    "conditionally_independent",
    "simplicial",
    "mhmc_resampling",
    "involutive_resampling",
]
UNEVEN = jaxmp.Metropolis([0.6, 0.1, 0.2])
MATRIX = jaxmp.Metropolis([[0, 0.7, 0.1, 0], [0.7, 0, 0, 0.2], [0.1, 0, 0, 0.8], [0, 0.2, 0.8, 0]])


class OneOfTheRules(jaxmp.Barker):
    """Hands over to a rule picked by a traced index, so that all three share a compilation."""

    forgets_start: ClassVar[bool] = False
    which: jax.Array

    def odds(self, log_weights, k):
        return jnp.stack([rule.odds(log_weights, k) for rule in RULES])[self.which]


@pytest.mark.parametrize("num_jumps", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ANY_RULE)
def test_every_rule_and_number_of_jumps(name, num_jumps):
    sampler = ZOO[name](num_jumps=num_jumps)
    for which in range(len(RULES)):
        options = trees.replace(sampler.options, selection=OneOfTheRules(jnp.asarray(which)))
        check_invariance(KEY, trees.replace(sampler, options=options), DRAWS, num_steps=2)


def with_long_steps(name):
    """A wrong rule on a trajectory is biased only as far as the energy errors are large."""
    return trees.replace(ZOO[name](), step_size=jnp.ones(()))


OTHERS = {
    "mhmc, long steps": lambda: with_long_steps("mhmc"),
    "mhmc_resampling, long steps": lambda: with_long_steps("mhmc_resampling"),
    **{
        name: make
        for name, make in ZOO.items()
        if name not in [*ANY_RULE, "parallel_tempering", "involutive, swaps", "surface_hmc"]
    },
    "Barker's independent jumps": lambda: ZOO["mhmc_resampling"](num_jumps=3),
    "cycle with BlackJAX": lambda: jaxmp.cycle(ZOO["pcn"](), blackjax.mala(skewed, 0.1)),
    "involutive, Barker": lambda: ZOO["involutive, swaps"](selection=jaxmp.Barker()),
    "involutive, forced": lambda: ZOO["involutive, swaps"](selection=jaxmp.ForcedMove()),
    "mhmc, uneven weights": lambda: ZOO["mhmc"](selection=UNEVEN),
    "mhmc_resampling, matrix": lambda: ZOO["mhmc_resampling"](selection=MATRIX, num_jumps=2),
    "involutive_resampling, matrix": lambda: ZOO["involutive_resampling"](selection=MATRIX),
    "mhmc, McLachlan": lambda: ZOO["mhmc"](integrator=blackjax.mcmc.integrators.mclachlan),
    "random_walk, normal, batches": lambda: jaxmp.random_walk(
        skewed, num_proposals=5, batch_size=2
    ),
    "simplicial, Gaussian": lambda: jaxmp.simplicial(
        skewed, num_proposals=2, edge_length="gaussian"
    ),
    "simplicial, drawn": lambda: jaxmp.simplicial(
        skewed, num_proposals=1, edge_length=jax.random.exponential
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_forms(name):
    check_invariance(KEY, OTHERS[name](), DRAWS, num_steps=2)


@pytest.mark.slow
def test_nested_blocks_with_a_blackjax_kernel():
    def tail(outer):
        density = lambda y, z: skewed(jnp.stack([outer["x"], y, z]))
        return jaxmp.blocks(
            {
                0: lambda rest: blackjax.mala(lambda y: density(y, rest[1]), 0.2),
                1: lambda rest: jaxmp.random_walk(lambda z: density(rest[0], z), num_proposals=2),
            }
        )

    head = lambda rest: jaxmp.mhmc_resampling(
        lambda x: skewed(jnp.stack([x, *rest["tail"]])), num_proposals=2, step_size=0.4
    )
    draws = {"x": DRAWS[:, 0], "tail": (DRAWS[:, 1], DRAWS[:, 2])}
    check_invariance(KEY, jaxmp.blocks(x=head, tail=tail), draws)


def shifted(sign):
    return lambda key, x: x + sign * 0.7 * (jax.random.exponential(key, (3,)) - 0.3)


def barker_on_a_forward_trajectory():
    sampler = with_long_steps("mhmc")
    return trees.replace(sampler, options=trees.replace(sampler.options, selection=jaxmp.Barker()))


def stale_cycle():
    """Two kernels that hand each other their cached densities."""
    first, second = ZOO["pcn"](), ZOO["random_walk_metropolis"]()

    def step(key, state):
        a, b = jax.random.split(key)
        return second.step(b, first.step(a, state)[0])

    return blackjax.base.SamplingAlgorithm(second.init, step)


TWINS = {
    "no centre draw": lambda: jaxmp.conditionally_independent(
        skewed, lambda key, x: x, lambda key, x: x + jax.random.normal(key, (3,)), num_proposals=3
    ),
    "unreflected increment": lambda: jaxmp.conditionally_independent(
        skewed, shifted(1), shifted(1), num_proposals=3
    ),
    "Barker on a forward trajectory": barker_on_a_forward_trajectory,
    "prior counted twice": lambda: jaxmp.mpcn(skewed, ZOO["mpcn"]().prior, num_proposals=3),
    "reference not corrected": lambda: trees.replace(
        ZOO["mpcn, poor reference"](), log_ratio=trees.Opaque(lambda q: 0.0)
    ),
    "Jacobian left out": lambda: ZOO["involutive"](log_jacobian=0),
    "Barker without its condition": lambda: ZOO["involutive"](selection=jaxmp.Barker()),
    "stale density": stale_cycle,
}


@pytest.mark.parametrize("name", TWINS)
def test_wrong_twins_fail(name):
    with pytest.raises(AssertionError, match="changes the distribution"):
        check_invariance(KEY, TWINS[name](), DRAWS, num_steps=2)


def observable(x):
    return jnp.array([x[0] ** 2, x[1] * x[2], x[2] > 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [x for x in ZOO if "," not in x and x not in ("parallel_tempering", "surface_hmc")]
)
def test_weighted_estimate_is_unbiased(name):
    sampler, plain = ZOO[name](observable=observable), jax.vmap(observable)(DRAWS)
    one = lambda key, x: sampler.step(key, sampler.init(x))[1].estimate
    estimates = jax.jit(jax.vmap(one))(jax.random.split(KEY, len(DRAWS)), DRAWS)
    for estimate in jax.tree.leaves(estimates):
        assert z_scores(estimate - plain, 0).max() < 4.2  # about 60 comparisons in all
        assert np.all(estimate.var(axis=0) < 1.02 * plain.var(axis=0))


def test_unweighted_cloud_average_is_biased():
    sampler = jaxmp.random_walk(lambda x: 0.0, num_proposals=3, observable=observable)
    one = lambda key, x: sampler.step(key, sampler.init(x))[1].estimate - observable(x)
    assert z_scores(jax.jit(jax.vmap(one))(jax.random.split(KEY, len(DRAWS)), DRAWS), 0).max() > 4.2


@pytest.mark.slow
@pytest.mark.parametrize("coupling, is_exact", [(0.4, True), (0.45, False)])
def test_ising_lattice_of_integers(coupling, is_exact):
    bonds = lambda s: jnp.sum(s * (jnp.roll(s, 1, 0) + jnp.roll(s, 1, 1)))
    states = (
        (2 * ((np.arange(512)[:, None] >> np.arange(9)) & 1) - 1).reshape(-1, 3, 3).astype(np.int8)
    )
    weights = np.exp(0.4 * np.asarray(jax.vmap(bonds)(states), float))
    draws = states[np.random.default_rng(0).choice(512, 200_000, p=weights / weights.sum())]
    flip = lambda key, s: s.at[*jax.random.randint(key, (2,), 0, 3)].multiply(-1)
    sampler = jaxmp.conditionally_independent(
        lambda s: coupling * bonds(s), flip, flip, num_proposals=4
    )
    assert jax.eval_shape(sampler.step, KEY, sampler.init(draws[0]))[0].position.dtype == np.int8
    if is_exact:
        check_invariance(KEY, sampler, draws, features=bonds)
    else:
        with pytest.raises(AssertionError, match="changes the distribution"):
            check_invariance(KEY, sampler, draws, features=bonds)


def test_a_kernel_that_never_moves_proves_nothing():
    sampler = jaxmp.random_walk_metropolis(normal, step_size=1e6)
    with pytest.raises(AssertionError, match="hardly moved"):
        check_invariance(KEY, sampler, DRAWS[:2000])
