"""The runs whose checkpoints lie in data/, by any release: `python released.py FOLDER`."""

import os
import signal
import sys
import warnings

import jax
import jax.numpy as jnp

import jaxmp
from jaxmp.chains.run import Run

SD = jnp.array([0.5, 2.0])
PRIOR = jaxmp.Gaussian(jnp.zeros(2), SD)


def likelihood(q):
    return -0.5 * jnp.sum((q - 1) ** 2)


def target(q):
    return likelihood(q) - 0.5 * jnp.sum((q / SD) ** 2)


def walk():
    return jaxmp.random_walk(target, num_proposals=4)


def mpcn(prior=PRIOR, **options):
    return jaxmp.mpcn(likelihood, prior, num_proposals=4, **options)


def root(z):
    return SD * z


def blocks():
    def part(i):
        whole = lambda rest, x: jnp.stack([x if y is None else y for y in rest.values()])
        return lambda rest: jaxmp.random_walk(lambda x: target(whole(rest, x)), num_proposals=2 + i)

    return jaxmp.blocks(a=part(0), b=part(1))


# name: the sampler, and the step at which the run stops. Warm-up ends at 200.
RUNS = {
    "walk-in-warm-up": (walk, 90),
    "hmc-in-warm-up": (lambda: jaxmp.mhmc_resampling(target, num_proposals=3, step_size=0.3), 90),
    "ladder-in-warm-up": (lambda: jaxmp.parallel_tempering(mpcn(), num_temperatures=3), 90),
    "mixture": (lambda: jaxmp.mixture(mpcn(), walk()), 230),
    "blocks": (blocks, 230),
    "laplace": (lambda: mpcn(reference=jaxmp.laplace(likelihood, PRIOR)), 230),
    "root": (lambda: mpcn(jaxmp.Gaussian(jnp.zeros(2), sqrt_cov=lambda z: 3 * root(z))), 230),
}


def run(name, folder, num_steps=60):
    start = {"a": 0.1, "b": 0.2} if name == "blocks" else jnp.array([0.1, 0.2])
    options = {"num_steps": num_steps, "num_warmup": 200, "checkpoint": folder}
    return jaxmp.sample(jax.random.key(0), RUNS[name][0](), start, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    advance = Run.advance
    for name in sys.argv[2:] or RUNS:

        def advance_to_the_stop(self, most_steps, stop=RUNS[name][1]):
            taken = advance(self, min(most_steps, stop - self.done))
            if self.done == stop:
                os.kill(os.getpid(), signal.SIGINT)
            return taken

        Run.advance = advance_to_the_stop
        run(name, os.path.join(sys.argv[1], name))
