"""Section 5.1: the time for 100,000 proposals, and what large clouds do for many modes."""

import time

import arviz
import jax
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers import targets
from experiments.helpers.study import Study


def sequential_seconds(d: int, p: int) -> float:
    """Drawing and weighing p proposals one at a time in NumPy."""
    rng, center, began = np.random.default_rng(0), np.zeros(d), time.perf_counter()
    for _ in range(p):
        x = center + 0.1 * rng.standard_normal(d, np.float32)
        _ = -0.5 * x @ x
    return time.perf_counter() - began


def timing(study: Study, d: int) -> dict:
    p, steps = study.size((100, 2), (100_000, 10), (100_000, 100))
    sampler = jaxmp.random_walk(targets.standard_normal, num_proposals=p, step_size=d**-0.5)
    for n in (1, steps):  # the first call compiles
        began = time.perf_counter()
        jaxmp.sample(jax.random.key(0), sampler, np.zeros(d), num_steps=n, num_warmup=0)
    ours = 100 / steps * (time.perf_counter() - began)
    loop = 100 * np.mean([sequential_seconds(d, p) for _ in range(study.size(1, 1, 100))])
    return {"d": d, "jaxmp": ours, "sequential": loop, "ratio": loop / ours}


def mixing(study: Study, k: int) -> dict:
    row = {"components": k}
    for p in study.size((10,), (100, 10_000), (100, 100_000)):
        sampler = jaxmp.random_walk(targets.mixture(k), num_proposals=p, cov=np.eye(2))
        result = study.sample(
            f"k{k}-p{p}", sampler, [0, 0], num_steps=study.size(100, 10**4, 10**4)
        )
        row[f"p = {p:,}"] = float(arviz.ess(result.draws[..., 0]))
    return row


def main(study: Study) -> None:
    times = [timing(study, d) for d in study.size((10,), (100, 500, 1000), (100, 500, 1000))]
    components = (10, 50, 100, 500, 1000)
    sizes = [mixing(study, k) for k in study.size((10,), components[::2], components)]
    study.table("seconds for 100 steps", times)
    study.table("effective sample size", sizes)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name in ("sequential", "jaxmp"):
        left.semilogy([row["d"] for row in times], [row[name] for row in times], "o-", label=name)
    for name in list(sizes[0])[1:]:
        right.loglog([x["components"] for x in sizes], [x[name] for x in sizes], "o-", label=name)
    left.set(xlabel="dimension", ylabel="seconds for 100 steps")
    right.set(xlabel="mixture components", ylabel="effective sample size")
    left.legend()
    right.legend()
    study.figure("large-clouds", figure)


if __name__ == "__main__":
    main(Study("large-clouds", __doc__))
