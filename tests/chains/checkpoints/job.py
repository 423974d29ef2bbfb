"""A checkpointed run for the tests: `python -m tests.chains.checkpoints.job FOLDER`.

For each number on its input, a new process takes up the run and is killed at that stop, counting
the ends of pieces and the stages of each write. They are forked before JAX starts, to import once.
"""

import importlib
import itertools
import os
import signal
import sys

import jax
import jax.numpy as jnp

import jaxmp
from jaxmp.chains.checkpoints import files, saver
from jaxmp.chains.run import Run
from jaxmp.results import export


def run(path=None, seed=0, data=0.5, rho=0.9, num_proposals=4, **options):
    prior = jaxmp.Gaussian({"a": jnp.zeros(2), "b": 1.0}, 1.0)
    problem = jaxmp.InverseProblem(forward, prior, data, 0.25)
    sampler = jaxmp.mpcn(
        problem.loglikelihood, prior, num_proposals=num_proposals, rho=rho, observable=forward
    )
    options = {"num_steps": 90, "num_warmup": 60, "num_chains": 2, "thin": 3} | options
    return jaxmp.sample(jax.random.key(seed), sampler, checkpoint=path, **options)


def forward(q):
    return q["a"][0] * q["b"] + q["a"][1]


def die_at(death):
    stops, advance, sync = itertools.count(), Run.advance, files._sync

    def stop(file=None):
        if next(stops) == death:
            if file is not None:  # as if the write had got only part of the way
                file.flush()
                file.truncate(file.tell() - 5)
            os.kill(os.getpid(), signal.SIGKILL)

    Run.advance = lambda self, size, *room: (advance(self, min(size, 4), *room), stop())[0]
    files._sync = lambda file: (stop(file), sync(file), stop())
    saver.Saver.is_due = lambda self: True


if __name__ == "__main__":
    export.arviz()
    for name in ("filelock", "optax", "tqdm.auto"):
        importlib.import_module(name)
    while line := sys.stdin.readline():
        if (child := os.fork()) == 0:
            die_at(int(line))
            run(sys.argv[1])
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
