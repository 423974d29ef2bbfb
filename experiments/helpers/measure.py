"""Timing variants side by side, and the plain JAX that a user would write."""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmp
from experiments.helpers.report import cell

Row = dict[str, Any]


def seeds() -> range:
    return range(int(os.environ.get("JAXMP_SEEDS", "5")))


def span(values: Any) -> str:
    """The least and the greatest, over seeds."""
    return " to ".join(dict.fromkeys(cell(float(x)) for x in (min(values), max(values))))


def seconds(fn: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - began


def side_by_side(
    case: str, variants: dict[str, tuple[Callable[[], Any], int]], repeats: int = 5
) -> list[Row]:
    """Seconds a unit for each (function, units a call). Turns alternate, so drift hits all alike.

    The first call is set apart: what it takes beyond a later one is the compile time.
    """
    first = {name: seconds(fn) for name, (fn, _) in variants.items()}
    times = np.array([[seconds(fn) for fn, _ in variants.values()] for _ in range(repeats)])
    return [
        {
            "case": case,
            "variant": name,
            "seconds": list(each / units),
            "compile_s": max(first[name] - float(np.median(each)), 0),
        }
        for (name, (_, units)), each in zip(variants.items(), times.T, strict=True)
    ]


def scan(step: Callable[..., Any], state: Any, num_steps: int) -> Callable[[], Any]:
    """A user's own jitted scan, which stores up to six numbers of each position."""

    def one(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = step(key, state)
        return state, state[0][:6]

    run = jax.jit(lambda key, state: jax.lax.scan(one, state, jax.random.split(key, num_steps)))
    key = jax.random.key(0)
    return lambda: run(key, state)


def sample(sampler: Any, start: Any, num_steps: int, **options: Any) -> tuple[Any, int]:
    key = jax.random.key(0)
    options |= {"num_steps": num_steps, "num_warmup": 0, "progress": False}
    return lambda: jaxmp.sample(key, sampler, start, **options), num_steps


def own_scan(sampler: Any, start: Any, num_steps: int) -> tuple[Any, int]:
    return scan(sampler.step, sampler.init(start), num_steps), num_steps


def plain_step(
    logdensity: Callable[..., Any], move: Callable[..., Any], num_proposals: int
) -> Callable[..., Any]:
    """Algorithm 2.2 with `jax.random` and the whole cloud. `move(x, z)` makes one proposal."""

    def step(key: jax.Array, state: Any) -> tuple[Any, None]:
        x, value = state
        noise_key, choice_key = jax.random.split(key)
        z = jax.random.normal(noise_key, (num_proposals + 1, *x.shape), x.dtype)
        cloud = move(move(x, z[0]), z)  # row 0 only keeps the current point's place
        values = jax.vmap(logdensity)(cloud).at[0].set(value)
        j = jax.random.categorical(choice_key, values)
        return (jnp.where(j == 0, x, cloud[j]), values[j]), None

    return step


def temporaries_mb(step: Callable[..., Any], state: Any) -> float:
    compiled = jax.jit(step).lower(jax.random.key(0), state).compile()
    return compiled.memory_analysis().temp_size_in_bytes / 1e6
