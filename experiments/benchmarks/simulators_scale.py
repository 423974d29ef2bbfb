"""What emulating costs: the workers' idle time, and the memory for a fine field or long outputs.

Each case runs in a process of its own. `python -m experiments.benchmarks.simulators_scale CASE`
runs one.
"""

import multiprocessing
import resource
import sys
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import jax
import numpy as np
from scipy import stats

import jaxmp
from experiments.helpers import simulators
from experiments.helpers.measure import Row

KEY, WORKERS = 0, 16


def workers(longest: float = 1) -> tuple[jaxmp.Result, Row]:
    """The epidemic, with runs that sleep for times spread evenly from 1 to `longest` seconds."""
    cloudpickle.register_pickle_by_value(simulators)  # as from a script: no worker imports JAX
    model = simulators.epidemic()
    forward = model.forward

    def seconds(q: np.ndarray) -> float:
        return 1 + (longest - 1) * zlib.crc32(q.tobytes()) / 2**32

    def slow(q: np.ndarray) -> np.ndarray:
        end, outputs = time.monotonic() + seconds(q), forward(np.asarray(q, float)[None])[0]
        time.sleep(max(end - time.monotonic(), 0))
        return outputs

    with jaxmp.black_box(slow, workers=WORKERS) as box:
        problem = jaxmp.InverseProblem(box, model.prior, model.data, model.noise_std)
        began = time.monotonic()
        result = jaxmp.infer(jax.random.key(KEY), problem)
        elapsed = time.monotonic() - began
    each = np.mean([seconds(q) for q in result.reference.runs.parameters])
    return result, {"busy": each * (result.num_evaluations or 0) / WORKERS / elapsed}


def uneven_workers() -> tuple[jaxmp.Result, Row]:
    return workers(10)


def field() -> tuple[jaxmp.Result, Row]:
    """256 × 256 cells, seen through the mean conductivity of 16 blocks."""

    def forward(q: np.ndarray) -> np.ndarray:
        return np.log(np.exp(q).reshape(4, 64, 4, 64).mean(axis=(1, 3)))

    prior = jaxmp.fields.matern((256, 256), length_scale=0.3)
    data = forward(np.asarray(prior.sample(jax.random.key(1))))
    problem = jaxmp.InverseProblem(jaxmp.black_box(forward), prior, data, 0.2)
    return jaxmp.infer(jax.random.key(KEY), problem, max_evaluations=4000), {}


def outputs() -> tuple[jaxmp.Result, Row]:
    """A damped wave, read at 10,000 times."""
    times = np.linspace(0, 10, 10_000)

    def forward(q: np.ndarray) -> np.ndarray:
        return q[0] * np.exp(-q[1] * times) * np.cos(q[2] * times) + q[3]

    prior = jaxmp.Prior(stats.lognorm(0.5, scale=np.array([1, 0.3, 2, 1])))
    data = forward(np.array([1.3, 0.2, 2.5, 0.8])) + np.random.default_rng(0).normal(0, 0.3, 10_000)
    problem = jaxmp.InverseProblem(jaxmp.black_box(forward), prior, data, 0.3)
    return jaxmp.infer(jax.random.key(KEY), problem), {}


CASES = {"workers": workers, "uneven workers": uneven_workers, "field": field, "outputs": outputs}


def measure(case: str) -> Row:
    warnings.simplefilter("ignore")
    result, row = CASES[case]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "case": case,
        "runs": result.num_evaluations,
        "acceptance": float(result.acceptance_rate.mean()),
        "warnings": len(result.warnings),
        "CPU s": time.process_time(),
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e6),
        **row,
    }


def run() -> list[Row]:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as process:
        return list(process.map(measure, CASES))


if __name__ == "__main__":
    print(measure(sys.argv[1]))
