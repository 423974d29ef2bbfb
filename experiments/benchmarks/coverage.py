"""Whether the intervals of `infer` hold the truth as often as they claim to.

Each problem is a decay curve with an unknown height, rate and noise level, drawn from the prior
and seen at six times. The data are an argument of one function, so all share compiled code.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmp
from experiments.helpers.measure import Row

TIMES, MEAN = np.linspace(0, 2, 6), np.array([1.0, 0.0, -1.5])


def loglikelihood(data: jax.Array, q: jax.Array) -> jax.Array:
    misfit = data - q[0] * jnp.exp(-jnp.exp(q[1]) * TIMES)
    return -0.5 * jnp.sum(misfit**2) * jnp.exp(-2 * q[2]) - len(TIMES) * q[2]


def run(count: int = 200) -> list[Row]:
    rng, prior, ranks = np.random.default_rng(0), jaxmp.Gaussian(MEAN, 1.0), []
    for seed in range(count):
        q = rng.normal(MEAN)
        data = rng.normal(q[0] * np.exp(-np.exp(q[1]) * TIMES), np.exp(q[2]))
        fn = jax.tree_util.Partial(loglikelihood, jnp.asarray(data))
        result = jaxmp.infer(jax.random.key(seed), fn, prior, ess=400, gradient=False)
        ranks.append(np.mean(result.draws < q, axis=(0, 1)))
    return [
        {"case": name}
        | {f"in the central {x:.0%}": np.mean(np.abs(each - 0.5) < x / 2) for x in (0.5, 0.9)}
        | {"p of uniform ranks": stats.kstest(each, "uniform").pvalue}
        for name, each in zip(("height", "log rate", "log noise"), np.transpose(ranks), strict=True)
    ]
