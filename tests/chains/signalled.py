"""Runs for test_signals.py: `python -m tests.chains.signalled NAME FOLDER ...`."""

import atexit
import importlib
import os
import sys
import time

import jax
import numpy as np

import jaxmp
from jaxmp.chains.checkpoints.saver import Saver
from jaxmp.chains.run import Run
from jaxmp.results import export
from tests.chains.checkpoints.job import run
from tests.moves.on_mesh import chain, sampler


def announce_steps():
    """Take the run slowly, and say when 8 steps are behind it, however slow the machine is."""
    advance, gains = Run.advance, []

    def slowly(self, size, *room):
        run = advance(self, min(size, 4), *room)
        if 8 <= sum(gains) < 8 + gains[-1]:
            print("stepping", flush=True)
        gains.append(run.done - self.done)
        time.sleep(0.005)
        return run

    Run.advance = slowly


def forks(folder):
    """For each line of input, a new process takes up the run. Prints its id and then its status."""
    export.arviz()
    for name in ("filelock", "optax", "tqdm.auto"):
        importlib.import_module(name)
    announce_steps()
    Saver.is_due = lambda self: True
    while sys.stdin.readline():
        if (child := os.fork()) == 0:
            print(os.getpid(), flush=True)
            run(folder, num_steps=10**6)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


def long_step(folder, workers):
    """The model's 41st evaluation never ends. Nothing is saved but at the start and the end."""
    calls = []

    def model(x):
        calls.append(x)
        if len(calls) == 1 + 4 + 1 + 40:  # after the start and the checkpoint's two trials
            print(os.getpid(), flush=True)
            time.sleep(600)
        return -0.5 * x**2

    atexit.register(print, "in order")
    Saver.is_due = lambda self: False
    kernel = jaxmp.random_walk(
        jaxmp.black_box(model, workers=int(workers) or None), num_proposals=4
    )
    jaxmp.sample(jax.random.key(0), kernel, 0, num_steps=100, num_warmup=0, checkpoint=folder)


def distributed(folder, port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    announce_steps()
    Saver.is_due = lambda self: False
    chain(sampler(jax.sharding.Mesh(np.array(jax.devices()), ("cloud",))), 10**6, checkpoint=folder)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
