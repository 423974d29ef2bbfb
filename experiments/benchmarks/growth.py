"""Time and memory of a large random-walk step, and of one with ten times the p or the d."""

import jax.numpy as jnp

import jaxmp
from experiments.helpers.measure import Row, sample, side_by_side, temporaries_mb
from experiments.helpers.targets import standard_normal

SIZES = ((100_000, 1000), (1_000_000, 1000), (100_000, 10_000))


def run() -> list[Row]:
    variants, memory = {}, []
    for p, d in SIZES:
        sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=d**-0.5)
        start, n = jnp.ones(d), 2 * 10**9 // (p * d)
        variants[f"p = {p:,}, d = {d:,}"] = sample(sampler, start, n, keep=False)
        memory.append(temporaries_mb(sampler.step, sampler.init(start)))
    rows = side_by_side("random walk", variants)
    return [row | {"temporaries_mb": mb} for row, mb in zip(rows, memory, strict=True)]
