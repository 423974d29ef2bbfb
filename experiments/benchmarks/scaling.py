"""The cost of a random-walk step against p and d, beside its floor."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmp
from experiments.helpers.measure import (
    Row,
    own_scan,
    sample,
    seconds,
    side_by_side,
    temporaries_mb,
)
from experiments.helpers.targets import standard_normal
from jaxmp.measures import noise
from jaxmp.moves import batches
from jaxmp.support.compiled import for_loops

SIZES = (
    *((p, 100) for p in (1, 100, 1000, 10_000, 1_000_000)),
    *((100, d) for d in (2, 1000, 100_000)),
    (10_000, 10),
    (1_000_000, 2),
)


def faster(fn: Callable[..., Any], options: dict[str, Any], *args: Any) -> Callable[[], Any]:
    """XLA may take a loop for small, and then runs it on one core: so try it forbidden too."""
    forbid = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    calls = [
        functools.partial(jax.jit(fn, compiler_options=options | x), *args) for x in ({}, forbid)
    ]
    return min(calls, key=lambda call: min(seconds(call) for _ in range(2)))


def floor(p: int, d: int, num_steps: int, options: dict[str, Any]) -> Callable[[], Any]:
    """Drawing a step's noise alone and then its densities alone, in the same batches."""
    num_batches, batch = batches.equal_batches(p, batches.default_batch_size(d))
    is_short = d < 32  # stored transposed, as in a step

    def draw(key: jax.Array, first: Any) -> jax.Array:
        rows = first + jnp.arange(batch)
        points = jax.vmap(lambda j: noise.normal(key, j, d, jnp.zeros(()).dtype))(rows)
        return points.T if is_short else points.reshape(batch, 2, -1)

    def noise_alone(key: jax.Array, points: jax.Array) -> jax.Array:
        def one(i: jax.Array, last: jax.Array) -> jax.Array:
            return draw(key, i + (last.ravel()[0] > 9))  # so that no batch can be skipped

        return lax.fori_loop(0, num_steps * num_batches, one, points)

    def density_alone(points: jax.Array) -> jax.Array:
        def one(i: jax.Array, points: jax.Array) -> jax.Array:
            values = jax.vmap(standard_normal, int(is_short))(points)
            return points.at[0, 0].set(1e-9 * values[i % batch])  # likewise

        points = points if is_short else points.reshape(batch, d)
        return lax.fori_loop(0, num_steps * num_batches, one, points)

    key = jax.random.key(0)
    points = jax.jit(draw)(key, 0)
    first, second = (
        faster(noise_alone, options, key, points),
        faster(density_alone, options, points),
    )
    return lambda: (first().block_until_ready(), second())


def measure(p: int, d: int, precision: str) -> list[Row]:
    numbers = {"float32": 4 * 10**8, "float64": 2 * 10**8}[precision]
    n, start = max(2, numbers // (p * d + 3000)), jnp.ones(d)
    sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=d**-0.5)
    variants = {
        "floor": (floor(p, d, n, for_loops()), n),
        "sample": sample(sampler, start, n, keep=False),
        "floor, default vectors": (floor(p, d, n, {}), n),
        "scan over step": own_scan(sampler, start, n),
    }
    rows = side_by_side(f"{precision}, p = {p:,}, d = {d:,}", variants, 5)
    for below, row in zip(rows[::2], rows[1::2], strict=True):
        row["over_floor"] = float(np.median(np.divide(row["seconds"], below["seconds"])))
    rows[-1]["temporaries_mb"] = temporaries_mb(sampler.step, sampler.init(start))
    return rows


def run() -> list[Row]:
    rows = [row for p, d in SIZES for row in measure(p, d, "float32")]
    with jax.enable_x64():
        return rows + [row for p, d in SIZES for row in measure(p, d, "float64")]
