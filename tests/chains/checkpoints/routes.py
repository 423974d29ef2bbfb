"""The calls of `infer` and `emulate` whose folders and pickles lie in data/routes-1.

They were made by release a61e92b. A folder is called MODEL-BITS if its call ended, and otherwise
MODEL-BITS-STAGE, for the stage in which Ctrl-C came. With 32 bits, x64 was off. Pickles name the
functions of this module, so they must stay here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxmp

MEAN, VARIANCE = 100 / 101, 1 / 101  # of `watched`, under each posterior


def identity(q):
    return q


def logs(q):
    return jnp.stack([jnp.log(q["size"]), q["shift"]])


def one_mode(q):
    return -50 * jnp.sum((q - 1) ** 2)


def two_modes(q):
    return one_mode(jnp.stack([q[0], q[1] ** 2]))


def groups(y):
    """The middle group lies at the centre, and its variance is within 1% of VARIANCE."""
    mu, tau = numpyro.sample("mu", dist.Normal(MEAN)), numpyro.sample("tau", dist.HalfNormal(2))
    with numpyro.plate("group", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), 0.1), obs=y)


def white(size):
    return jaxmp.Gaussian(jnp.zeros(size), 1.0)


def problem(forward, prior):
    return [jaxmp.InverseProblem(forward, prior, jnp.ones(2), 0.1)]


# That release pickled a result's sampler only if the likelihood was a plain function.
MODELS = {
    "gradient": lambda: (one_mode, white(9)),
    "numpyro": lambda: [jaxmp.from_numpyro(groups, MEAN + np.linspace(-2, 2, 9))],
    "learning": lambda: problem(
        logs, jaxmp.Prior({"size": stats.lognorm(1), "shift": stats.uniform(-5, 10)})
    ),
    "modes": lambda: (two_modes, white(2)),
    "emulation": lambda: problem(jaxmp.black_box(identity, vectorized=True), white(2)),
}


def watched(draws):
    if not isinstance(draws, dict):
        return draws[..., 0]
    return draws["theta"][..., 4] if "theta" in draws else np.log(draws["size"])


def run(name, folder, **options):
    kind, key = name.split("-")[0], jax.random.key(0)
    if kind == "emulator":
        return jaxmp.emulate(key, *MODELS["emulation"](), checkpoint=folder, **options)
    return jaxmp.infer(key, *MODELS[kind](), checkpoint=folder, **{"ess": 100} | options)
