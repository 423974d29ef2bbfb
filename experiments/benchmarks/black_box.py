"""Black boxes on two workers: the gain on a slow model, and the overhead on an instant one."""

import multiprocessing
from typing import Any

import emcee
import numpy as np

import jaxmp
from experiments.helpers.measure import Row, sample, seconds, side_by_side


def spin(turns: int) -> int:
    return sum(i * i for i in range(turns))


def run() -> list[Row]:
    turns = int(0.05 * 10**6 / min(seconds(lambda: spin(10**6)) for _ in range(3)))

    def slow(x: np.ndarray) -> float:
        sum(i * i for i in range(turns))
        return -0.5 * x @ x

    def steps(model: Any, p: int, n: int) -> tuple[Any, int]:
        return sample(jaxmp.random_walk(model, num_proposals=p), np.zeros(4), n)[0], p * n

    context = multiprocessing.get_context("spawn")
    with jaxmp.black_box(slow, workers=2) as pooled, context.Pool(2) as pool:
        variants = {
            "serial": steps(jaxmp.black_box(slow), 16, 3),
            "2 workers": steps(pooled, 16, 5),
            "a bare pool of 2, with no sampler": (lambda: pool.map(spin, [turns] * 48), 48),
        }
        rows = side_by_side("a 50 ms model, an evaluation", variants)

    # NumPy's sum is the instant model, as emcee's workers must be able to import it.
    with jaxmp.black_box(np.sum, workers=2) as pooled, context.Pool(2) as pool:
        walkers = np.random.default_rng(0).normal(size=(64, 4))

        def ensemble() -> None:
            sampler = emcee.EnsembleSampler(64, 4, np.sum, pool=pool)
            sampler.run_mcmc(walkers, 300)

        variants = {"emcee, pool of 2": (ensemble, 19_200), "2 workers": steps(pooled, 64, 300)}
        rows += side_by_side("an instant model, an evaluation", variants)
    return rows + overhead()


def overhead() -> list[Row]:
    """All of `sample`'s time at p = 256, for a model that costs next to nothing."""

    def batch(x: np.ndarray) -> np.ndarray:
        return -0.5 * (x * x).sum(axis=-1)

    def steps(model: Any) -> tuple[Any, int]:
        return sample(jaxmp.random_walk(model, num_proposals=256), np.zeros(4), 500)[0], 256 * 500

    with jaxmp.black_box(batch, vectorized=True, workers=2) as pooled:
        variants = {
            "one at a time": steps(jaxmp.black_box(batch)),
            "vectorized": steps(jaxmp.black_box(batch, vectorized=True)),
            "vectorized, rejecting": steps(
                jaxmp.black_box(batch, vectorized=True, on_error="reject")
            ),
            "vectorized, 2 workers": steps(pooled),
        }
        return side_by_side("an instant model at p = 256, an evaluation", variants, repeats=3)
