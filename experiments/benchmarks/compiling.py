"""The time to compile a scan over each sampler, against a plain JAX scan of the same model.

Each case compiles in a process of its own, under a time cap, since a compiler that hangs cannot
be interrupted. All 8,448 cases take hours: `python -m experiments.benchmarks.compiling 60`
takes a seeded sample of 60, with p = 8, 16 and 24 among them, and fails if one is too slow.
"""

import itertools
import multiprocessing
import random
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxmp
from experiments.helpers.measure import Row, plain_step
from experiments.helpers.targets import standard_normal

CAP_SECONDS = 90
Case = tuple[str, str, int, int]  # the sampler, the model, p and d


def euler(x: jax.Array) -> jax.Array:
    """Forty unrolled steps of predator and prey."""
    a, b, misfit = 1.0, 0.5, 0.0
    for _ in range(40):
        a, b = a + 0.05 * a * (x[0] - x[1] * b), b + 0.05 * b * (x[2] * a - x[3])
        misfit += (a - 1) ** 2
    return standard_normal(x) - misfit


def runge_kutta(x: jax.Array) -> jax.Array:
    """Twelve unrolled steps of logistic growth."""
    y = 0.1
    for _ in range(12):
        slopes = [0.0]
        for h in (0, 0.1, 0.1, 0.2):
            slopes.append(x[0] * (y + h * slopes[-1]) * (1 - x[1] * (y + h * slopes[-1])))
        y += (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 30
    return standard_normal(x) - (y - 1) ** 2


MODELS: dict[str, tuple[Callable[..., Any], tuple[int, ...]]] = {
    "normal": (standard_normal, (1, 2, 3, 8, 100)),
    "own maximum": (lambda x: -jax.nn.logsumexp(x**2), (8,)),
    "Euler": (euler, (4,)),
    "Runge-Kutta": (runge_kutta, (2,)),
}


def samplers(fn: Callable[..., Any], p: int, start: jax.Array) -> dict[str, Callable[[], Any]]:
    prior, many = jaxmp.Gaussian(0 * start, 1.0), {"num_proposals": p}

    def move(key: jax.Array, x: jax.Array) -> jax.Array:
        return x + jax.random.normal(key, x.shape)

    def walk(**options: Any) -> Any:
        return jaxmp.random_walk(fn, **many, **options)

    flips = (lambda *x: move(x[0], 0 * x[-1]), lambda *x: standard_normal(x[-1]))
    shift = {"involutions": lambda j, q, v: (q + j * v, -v), "log_jacobian": 0}
    return {
        "random_walk": walk,
        "mpcn": lambda: jaxmp.mpcn(fn, prior, **many),
        "pcn": lambda: jaxmp.pcn(fn, prior),
        "random_walk_metropolis": lambda: jaxmp.random_walk_metropolis(fn),
        "forced, observed": lambda: walk(selection=jaxmp.ForcedMove(), observable=fn),
        "Metropolis, jumps": lambda: walk(selection=jaxmp.Metropolis(), num_jumps=3),
        "independence": lambda: jaxmp.independence(fn, prior, **many),
        "simplicial": lambda: jaxmp.simplicial(fn, num_proposals=min(p, start.size)),
        "mhmc": lambda: jaxmp.mhmc(fn, step_size=0.1, **many),
        "mhmc_resampling": lambda: jaxmp.mhmc_resampling(fn, step_size=0.1, **many),
        "direct": lambda: jaxmp.direct(fn, move, lambda x, y: standard_normal(x - y), **many),
        "conditionally_independent": lambda: jaxmp.conditionally_independent(
            fn, move, move, **many
        ),
        "involutive": lambda: jaxmp.involutive(fn, *flips, **shift, **many),
        "involutive_resampling": lambda: jaxmp.involutive_resampling(fn, *flips, **shift, **many),
        "mixture": lambda: jaxmp.mixture(walk(), jaxmp.pcn(fn, prior)),
        "tempering": lambda: jaxmp.parallel_tempering(walk(), num_temperatures=8, reference=prior),
    }


def compile_seconds(step: Callable[..., Any], init: Callable[[], Any]) -> float:
    def scan(keys: jax.Array, state: Any) -> Any:
        return jax.lax.scan(lambda x, key: step(key, x), state, keys)

    lowered = jax.jit(scan).lower(jax.random.split(jax.random.key(0), 10), jax.eval_shape(init))
    began = time.perf_counter()
    lowered.compile()
    return time.perf_counter() - began


def measure(name: str, model: str, p: int, d: int) -> list[float]:
    """Plain JAX's seconds, with a gradient if the sampler takes one, and then ours."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_compilation_cache", False)
    fn, start = MODELS[model][0], jnp.ones(d if d > 1 else ())
    drift = jax.vmap(jax.grad(fn)) if "hmc" in name else jnp.zeros_like
    plain = plain_step(fn, lambda x, z: x + z + (drift(x + z) if z.ndim > x.ndim else 0), p)
    sampler = samplers(fn, p, start)[name]()
    return [
        compile_seconds(plain, lambda: (start, fn(start))),
        compile_seconds(sampler.step, lambda: sampler.init(start)),
    ]


def cases(count: int | None = None) -> list[Case]:
    names = list(samplers(standard_normal, 1, jnp.ones(())))
    sizes = [(model, d) for model, (_, sizes) in MODELS.items() for d in sizes]
    proposals = [*range(1, 65), 100, 128]
    if count is None:
        return [(name, model, p, d) for name in names for model, d in sizes for p in proposals]
    rng = random.Random(0)
    pairs = rng.sample(list(itertools.product(names, sizes)), min(count, len(names) * len(sizes)))
    pairs[:3] = [("random_walk", ("normal", 1)), ("mpcn", ("Euler", 4)), ("pcn", sizes[5])]
    turns = itertools.cycle([8, 16, 24, None, None])
    return [(name, model, next(turns) or rng.choice(proposals), d) for name, (model, d) in pairs]


def run(count: int | None = None) -> list[Row]:
    context, rows = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["jaxmp"])
    for case in cases(count):
        with context.Pool(1) as process:
            try:
                plain, ours = process.apply_async(measure, case).get(CAP_SECONDS)
            except multiprocessing.TimeoutError:
                plain, ours = 0.0, float("inf")
        row = {"case": "{}, {}, p = {}, d = {}".format(*case), "plain_s": plain, "ours_s": ours}
        rows.append(row | {"share_of_limit": ours / (3 * plain + 2)})
        print(*(f"{x:.2f}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
    return rows


if __name__ == "__main__":
    sys.exit(any(row["share_of_limit"] > 1 for row in run(*map(int, sys.argv[1:]))))
