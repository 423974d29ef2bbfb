"""The cost of a random-walk step against p and d, beside its floor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jaxmp
from experiments.benchmarks.measure import Row, own_scan, sample, side_by_side, temporaries_mb
from experiments.targets import standard_normal
from jaxmp.chains.engine import compiler_options
from jaxmp.core import noise, weighing

SIZES = (
    *((p, 100) for p in (1, 10_000, 1_000_000)),
    *((100, d) for d in (1000, 100_000)),
    (10_000, 10),
    (1_000_000, 2),
)


def floor(p: int, d: int, num_steps: int) -> Callable[[], Any]:
    """Drawing a step's noise alone and then its densities alone, in the same batches."""
    rows = p + 1  # with the centre
    num_batches = -(-rows // weighing.default_batch_size(d))
    batch, dtype = -(-rows // num_batches), jnp.zeros(()).dtype
    axis = int(d < min(batch, 32))  # short vectors are stored transposed, as in a step

    def draw(key: jax.Array, first: Any) -> jax.Array:
        return jax.vmap(lambda j: noise.normal(key, j, d, dtype), out_axes=axis)(
            first + jnp.arange(batch)
        )

    def noise_alone(key: jax.Array) -> jax.Array:
        def one(i: jax.Array, last: jax.Array) -> jax.Array:
            return draw(key, i + (last[0, 0] > 9))  # so that no batch can be skipped

        return lax.fori_loop(0, num_steps * num_batches, one, jnp.zeros_like(points))

    def density_alone(points: jax.Array) -> jax.Array:
        def one(i: jax.Array, last: jax.Array) -> jax.Array:
            return jax.vmap(standard_normal, axis)(points + 1e-9 * last[0])

        return lax.fori_loop(0, num_steps * num_batches, one, jnp.zeros(batch))

    key = jax.random.key(0)
    points = jax.jit(draw)(key, 0)
    first, second = (
        jax.jit(fn, compiler_options=compiler_options()) for fn in (noise_alone, density_alone)
    )
    return lambda: (first(key).block_until_ready(), second(points))


def measure(p: int, d: int, precision: str) -> list[Row]:
    n, start = max(2, 4 * 10**7 // (p * d + 1000)), jnp.ones(d)
    sampler = jaxmp.random_walk(standard_normal, num_proposals=p, step_size=d**-0.5)
    variants = {
        "floor": (floor(p, d, n), n),
        "sample": sample(sampler, start, n, keep=False),
        "scan over step": own_scan(sampler, start, n),
    }
    rows = side_by_side(f"{precision}, p = {p:,}, d = {d:,}", variants, 3)
    rows[2]["temporaries_mb"] = temporaries_mb(sampler.step, sampler.init(start))
    return rows


def run() -> list[Row]:
    rows = [row for p, d in SIZES for row in measure(p, d, "float32")]
    with jax.enable_x64():
        return rows + [row for p, d in SIZES for row in measure(p, d, "float64")]
