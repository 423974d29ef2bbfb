"""Importing, and the wait for a first result, each in a new process."""

import subprocess
import sys

from experiments.helpers.measure import Row

SCRIPT = """
import time
import equinox, jax, jax.numpy as jnp
marks = [time.perf_counter()]
import jaxmp
marks.append(time.perf_counter())
times, data = jnp.linspace(0, 2, 5), jnp.array([2.0, 1.3, 0.7, 0.5, 0.3])
prior = jaxmp.Gaussian({"size": 1.0, "rate": 1.0}, 0.5)
def loglikelihood(q):
    return -0.5 * jnp.sum(((q["size"] * jnp.exp(-q["rate"] * times) - data) / 0.1) ** 2)
sampler = jaxmp.mpcn(loglikelihood, prior, num_proposals=64)
marks.append(time.perf_counter())
result = jaxmp.sample(jax.random.key(0), sampler, num_steps=10_000, num_chains=4)
result.summary()
marks.append(time.perf_counter())
print(marks[1] - marks[0], marks[3] - marks[2])
"""


def run() -> list[Row]:
    command = [sys.executable, "-c", SCRIPT]
    times = [subprocess.check_output(command, text=True).split() for _ in range(7)]
    names = {"import jaxmp": 0, "a small mpCN run, to its summary": 1}
    return [
        {"case": name, "variant": "new process", "seconds": [float(x[i]) for x in times]}
        for name, i in names.items()
    ]
