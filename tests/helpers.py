"""A skewed, correlated target with exact draws, and one of every sampler for any target."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxmp

KEY = jax.random.key(0)
ROOT = Path(__file__).parents[1]
SKEW_MEAN = np.array([0.0485, -0.1098, -0.0219, -0.1236, -0.0497, -0.0060])
SKEW_SECOND_MOMENT = np.array([3.218, 2.162, 1.593, 0.2308, 0.2265, 0.2202])


def normal(x):
    return -0.5 * jnp.sum(x**2)


def skewed(x):
    """x0 and x2 + x1 / 2 are logs of gamma variables, and x1 is normal about 0.8 x0."""
    last = x[2] + 0.5 * x[1]
    return (
        2 * x[0] - jnp.exp(x[0]) - 0.5 * ((x[1] - 0.8 * x[0]) / 0.6) ** 2 + 3 * last - jnp.exp(last)
    )


def skewed_draws(n=200_000):
    rng = np.random.default_rng(0)
    x0 = np.log(rng.gamma(2, size=n))
    x1 = 0.8 * x0 + 0.6 * rng.normal(size=n)
    return np.stack([x0, x1, np.log(rng.gamma(3, size=n)) - 0.5 * x1], axis=1).astype(np.float32)


def z_scores(values, expected):
    """For independent values on the first axis."""
    values = np.asarray(values, float)
    return np.abs(values.mean(0) - expected) / (values.std(0, ddof=1) / np.sqrt(len(values)))


def chain_z_scores(values, expected):
    """For values shaped (chain, draw, ...), from 20 batch means a chain."""
    values = np.asarray(values, float)
    values = values[:, : values.shape[1] // 20 * 20]
    batches = values.reshape(20 * len(values), -1, *values.shape[2:]).mean(axis=1)
    return z_scores(batches, expected)


def assert_same(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


def everything(result):
    return [getattr(result, name) for name in vars(result) if name != "warnings"]


def result_of(draws):
    """A `Result` around given draws."""
    num_chains, num_steps = jax.tree.leaves(draws)[0].shape[:2]
    means = {"acceptance_rate": np.ones(num_chains)}
    return jaxmp.Result(draws, {}, None, None, means, {}, {}, None, num_steps, True)


def python(*arguments, **options):
    options = {"cwd": ROOT, "text": True, "stdout": subprocess.PIPE} | options
    return subprocess.Popen([sys.executable, *map(str, arguments)], **options)


def zoo(target, like):
    """name: (keywords -> sampler), for positions like `like`, which has three numbers."""
    vector, unravel = ravel_pytree(like)
    dtype = vector.dtype
    flat = lambda q: ravel_pytree(q)[0]
    cov = jnp.array([[2.0, 0.6, 0.0], [0.6, 1.5, -0.4], [0.0, -0.4, 1.0]], dtype)
    prior = jaxmp.Gaussian(unravel(jnp.array([0.5, -0.3, 1.0], dtype)), cov=cov)
    poor = jaxmp.Gaussian(
        unravel(jnp.array([-1.0, 1.0, 0.0], dtype)), unravel(jnp.array([0.5, 2, 1], dtype))
    )
    likelihood = lambda q: target(q) - prior.logdensity(q)
    lopsided = lambda key, q: unravel(jax.random.exponential(key, (3,), dtype) - 0.3)
    white = lambda key: jax.random.normal(key, (3,), dtype)

    def drift(sign):
        return lambda key, q: unravel(flat(q) + sign * (0.3 + 0.5 * white(key)))

    def twist(j, q, v):
        """An involution that stretches, for any j: shift and flip v, in warped coordinates."""
        return unravel(2 * jnp.sinh(jnp.arcsinh(flat(q) / 2) + 0.15 * j * v)), -v

    def swap(j, q, v):
        """Exchange q with row j of v. The rows are independent, so Barker's condition holds."""
        return unravel(v[j - 1]), v.at[j - 1].set(flat(q))

    def walk(fn=target, **options):
        return jaxmp.random_walk(fn, num_proposals=3, step_size=0.7, **options)

    def hmc(make, **options):
        return make(target, num_proposals=3, step_size=0.7, **options)

    def spread(q, k=0):
        return 0.7 + 0.2 * k + 0.3 * jnp.tanh(flat(q)[0])

    def inverse_problem():
        """Two curved outputs, and a datum whose unknown noise makes up the rest of the target."""
        curves = lambda q: jnp.sin(flat(q)[:2]) + 0.5 * flat(q)[1:]
        rest = lambda q: jnp.exp(normal(curves(q)) - likelihood(q))
        data = jnp.zeros(2, dtype), jnp.zeros((), dtype)
        forward = lambda q: (curves(q), data[1])
        return jaxmp.InverseProblem(forward, prior, data, (jnp.ones((), dtype), rest))

    return {
        "mpcn": lambda **o: jaxmp.mpcn(likelihood, prior, num_proposals=3, rho=0.8, **o),
        "mpcn, poor reference": lambda **o: jaxmp.mpcn(
            likelihood, prior, num_proposals=3, rho=0.8, reference=poor, **o
        ),
        "pcn": lambda **o: jaxmp.pcn(likelihood, prior, rho=0.8, **o),
        "pcn, poor reference": lambda **o: jaxmp.pcn(likelihood, prior, reference=poor, **o),
        "random_walk": lambda **o: walk(increment=lopsided, cov=cov / 2, **o),
        "random_walk_metropolis": lambda **o: jaxmp.random_walk_metropolis(
            target, step_size=unravel(jnp.array([0.5, 1, 0.8], dtype)), **o
        ),
        "independence": lambda **o: jaxmp.independence(target, prior, num_proposals=3, **o),
        "direct": lambda **o: jaxmp.direct(
            target,
            drift(1),
            lambda x, y: normal((flat(y) - flat(x) - 0.3) / 0.5),
            num_proposals=3,
            **o,
        ),
        "conditionally_independent": lambda **o: jaxmp.conditionally_independent(
            target, drift(-1), drift(1), num_proposals=3, **o
        ),
        "simplicial": lambda **o: jaxmp.simplicial(target, num_proposals=3, cov=cov / 2, **o),
        "mhmc": lambda **o: hmc(jaxmp.mhmc, inverse_mass_matrix=cov / 1.5, **o),
        "mhmc_resampling": lambda **o: hmc(
            jaxmp.mhmc_resampling, inverse_mass_matrix=jnp.array([1.5, 1, 0.7], dtype), **o
        ),
        "surface_hmc": lambda: jaxmp.surface_hmc(inverse_problem(), step_size=0.7, max_steps=3),
        "involutive": lambda **o: jaxmp.involutive(
            target,
            lambda key, q: spread(q) * white(key),
            lambda q, v: normal(v / spread(q)) - 3 * jnp.log(spread(q)),
            twist,
            num_proposals=3,
            **o,
        ),
        "involutive, swaps": lambda **o: jaxmp.involutive(
            target,
            lambda key, q: 1.5 * jax.random.normal(key, (3, 3), dtype),
            lambda q, v: normal(v / 1.5),
            swap,
            num_proposals=3,
            log_jacobian=0,
            **o,
        ),
        "involutive_resampling": lambda **o: jaxmp.involutive_resampling(
            target,
            lambda key, k, q: spread(q, k) * white(key),
            lambda k, q, v: normal(v / spread(q, k)) - 3 * jnp.log(spread(q, k)),
            twist,
            num_proposals=3,
            **o,
        ),
        "cycle": lambda **o: jaxmp.cycle(jaxmp.pcn(likelihood, prior, **o), walk(**o)),
        "mixture": lambda **o: jaxmp.mixture(
            jaxmp.cycle(jaxmp.pcn(likelihood, prior, **o)), walk(**o), weights=[1, 3]
        ),
        "parallel_tempering": lambda **o: jaxmp.parallel_tempering(
            walk(**o), num_temperatures=3, reference=prior
        ),
    }
