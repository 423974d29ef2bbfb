"""`infer` on the Poisson benchmark, against its published posterior means."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxmp
from experiments.helpers.measure import Row

# The posterior means of θ, as published by Aristoff and Bangerth (SIAM Review 65, 2023).
PUBLISHED = """
    76.32 1.2104 0.97738 0.882007 0.971859 0.947832 1.08529 11.39
    1.119 0.0937215 0.1157992 0.5815 0.9472 6.258 9.334 1.08151
    0.977449 0.1157962 0.461 267.01 30.87 7.189 12.39 0.949863
    0.881977 0.5828 267.72 369.35 234.59 13.29 22.36 0.988806
    0.9719 0.9509 30.76 233.93 1.169 0.8327 88.52 0.987809
    0.947816 6.26 7.119 13.2 0.8327 176.73 283.38 0.914212
    1.08521 9.386 12.44 22.5 88.57 283.41 218.65 0.933451
    11.35 1.08143 0.949869 0.98877 0.987866 0.914247 0.933426 1.59984
"""


def poisson(max_evaluations: int = 3_000_000, **options: Any) -> Iterator[Row]:
    problem, key, began = jaxmp.problems.poisson(), jax.random.key(0), time.process_time()
    options |= {"ess": 10**5, "max_evaluations": max_evaluations}
    result = jaxmp.infer(key, problem.loglikelihood, problem.prior, **options)
    means = np.exp(result.draws.astype(float)).mean(axis=(0, 1))
    error = np.linalg.norm(means / np.array(PUBLISHED.split(), float) - 1)
    yield {
        "case": "poisson",
        "variant": f"infer: {result.method}",
        "evaluations": result.num_evaluations,
        "CPU s": time.process_time() - began,
        "e": error,
        "n e²": result.num_evaluations * error**2,
    }


def run() -> list[Row]:
    return list(poisson())
