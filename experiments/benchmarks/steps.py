"""The cost of one step against plain JAX and BlackJAX."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmp
from experiments.helpers.measure import (
    Row,
    own_scan,
    plain_step,
    sample,
    scan,
    side_by_side,
    temporaries_mb,
)
from experiments.helpers.targets import standard_normal


def skew() -> list[Row]:
    problem, start = jaxmp.problems.skew_matrix(), jnp.zeros(6)
    std, forcing = problem.prior.std, jnp.array([0.0, 0.0, 5.0, 2.0])

    def by_solve(q: jax.Array) -> jax.Array:
        upper = jnp.zeros((4, 4)).at[np.triu_indices(4, 1)].set(q)
        x = jnp.linalg.solve(upper - upper.T + 0.1 * jnp.eye(4), forcing)
        return -0.25 * jnp.sum((problem.data - x[:2]) ** 2)

    variants = {}
    for name, fn, n in (("linalg.solve", by_solve, 4000), ("ours", problem.loglikelihood, 150_000)):
        plain = plain_step(fn, lambda x, z: 0.6 * x + 0.8 * std * z, 100)
        sampler = jaxmp.mpcn(fn, problem.prior, num_proposals=100, rho=0.6)
        variants[f"plain scan, likelihood {name}"] = scan(plain, (start, fn(start)), 4000), 4000
        variants[f"sample, likelihood {name}"] = sample(sampler, start, n)
        variants[f"scan over step, likelihood {name}"] = own_scan(sampler, start, n)
    return side_by_side("skew matrix, p = 100", variants, 7)


def large_cloud() -> list[Row]:
    p, start = 100_000, jnp.ones(1000)
    plain = plain_step(standard_normal, lambda x, z: x + 0.05 * z, p)
    sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=0.05)
    state = sampler.init(start)
    variants = {
        "plain scan": (scan(plain, tuple(state), 1), 1),
        "sample": sample(sampler, start, 10),
        "scan over step": own_scan(sampler, start, 10),
    }
    rows = side_by_side("random walk, p = 100,000, d = 1,000", variants)
    rows[0]["temporaries_mb"] = temporaries_mb(plain, tuple(state))
    rows[2]["temporaries_mb"] = temporaries_mb(sampler.step, state)
    return rows


def small_clouds() -> list[Row]:
    rows = []
    for p, d in ((1, 2), (8, 2), (1000, 2), (8, 100), (1000, 10), (8, 10_000)):
        start, step_size, n = jnp.ones(d), d**-0.5, 10**7 // (p * d + 300)
        plain = plain_step(standard_normal, lambda x, z, h=step_size: x + h * z, p)
        sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=step_size)
        variants = {
            "plain scan": (scan(plain, tuple(sampler.init(start)), n), n),
            "scan over step": own_scan(sampler, start, n),
        }
        rows += side_by_side(f"random walk, p = {p:,}, d = {d:,}", variants)
    return rows


def single_proposal() -> list[Row]:
    rows = []
    for d, n in ((6, 100_000), (100, 30_000), (10_000, 1000)):
        start, step_size, prior = jnp.ones(d), 2.4 / d**0.5, jaxmp.Gaussian(jnp.zeros(d), 1.0)
        samplers = {
            "BlackJAX random walk": blackjax.normal_random_walk(standard_normal, step_size * start),
            "random_walk_metropolis": jaxmp.random_walk_metropolis(
                standard_normal, step_size=step_size
            ),
            "pcn": jaxmp.pcn(standard_normal, prior),
        }
        variants = {name: own_scan(sampler, start, n) for name, sampler in samplers.items()}
        rows += side_by_side(f"one proposal, d = {d:,}", variants)
    return rows


def two_chains() -> list[Row]:
    problem, n = jaxmp.problems.skew_matrix(), 100_000
    sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=100, rho=0.6)
    variants = {f"{c} chains": (sample(sampler, None, n, num_chains=c)[0], c * n) for c in (1, 2)}
    return side_by_side("skew matrix, a draw", variants, 7)


def run() -> list[Row]:
    return skew() + large_cloud() + small_clouds() + single_proposal() + two_chains()
