"""What each compiler hint earns: a step with all of them, against one with that hint left out."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxmp
from experiments.helpers.measure import Row, side_by_side
from experiments.helpers.targets import standard_normal
from jaxmp.moves import selection
from jaxmp.support import hints

# The hint, what stands in for it, and the p and d at which it matters most.
WITHOUT: list[tuple[Any, str, Callable[..., Any], int, int]] = [
    (hints, "settle", lambda x: x, 1000, 100),
    (hints, "even_length", lambda n: n, 101, 20_002),
    (selection, "_elementwise", lambda fn, x: fn(x, jnp.arange(x.size)), 1_000_000, 2),
]


def compiled_scan(p: int, d: int) -> tuple[Callable[[], Any], int]:
    jax.clear_caches()
    sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=d**-0.5)
    keys = jax.random.split(jax.random.key(0), n := max(2, 2 * 10**7 // (p * d)))
    state = sampler.init(jnp.ones(d))
    scan = jax.jit(lambda x: jax.lax.scan(lambda x, key: sampler.step(key, x), x, keys)[0])
    run = scan.lower(state).compile()
    return lambda: run(state), n


def run() -> list[Row]:
    rows = []
    for module, name, plain, p, d in WITHOUT:
        with mock.patch.object(module, name, plain):
            variants = {"without": compiled_scan(p, d)}
        variants["with"] = compiled_scan(p, d)
        rows += side_by_side(f"{name}, p = {p:,}, d = {d}", variants, 7)
    return rows
