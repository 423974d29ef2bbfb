"""Random small models have NumPyro's density, evidence terms and pointwise log likelihood."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density, log_likelihood
from scipy import special

from jaxmp import from_numpyro
from tests.models.test_numpyro import in_white

LAWS = [  # of a location and a positive number
    dist.Normal,
    dist.LogNormal,
    dist.Laplace,
    lambda m, s: dist.StudentT(2 + s, m, s),
    lambda m, s: dist.Gamma(1 + s, jnp.exp(m)),
    lambda m, s: dist.Beta(1 + s, 1 + m**2),
    lambda m, s: dist.Uniform(m - s, m + s),
    lambda m, s: dist.Pareto(s, 3 + m**2),
    lambda m, s: dist.TruncatedNormal(m, 1.0, low=m - s),
]
N = 3


def random_model(seed):
    """Two global sites, and a level that is a plate or a scan, with data and perhaps a switch."""
    rng = np.random.default_rng(seed)
    first, second, local = (LAWS[i] for i in rng.integers(len(LAWS), size=3))
    noise, y = LAWS[rng.choice([0, 2, 3])], rng.normal(size=N)
    is_scan, switch = seed % 2, (None, "global", "local")[seed % 3]
    scales = rng.choice([1.0, 1.0, 0.5, 3.0], 3)
    is_seen = np.arange(N) != rng.integers(2 * N)
    law_reads_switch = rng.random() < 0.5

    def scaled(i):
        return contextlib.nullcontext() if scales[i] == 1 else handlers.scale(scale=scales[i])

    def model(is_reference=False):
        a = jnp.tanh(sample("a", first(0.2, 0.7)))
        with scaled(0):
            b = jnp.exp(jnp.tanh(sample("b", second(a, 1 + a**2))))
        factor("tilt", -a * b)
        shared = sample("k", dist.Bernoulli(0.3)) if switch == "global" else 0

        def level(last, row):
            k = sample("k", dist.Bernoulli(0.3 + 0.4 * last)) if switch == "local" else shared
            with scaled(1):
                x = sample("x", law := local(a, b + k if law_reads_switch else b))
            if is_reference:  # NumPyro forgets a Pareto law's support when a scan stacks it
                factor("inside", jnp.where(law.support(x), 0, -jnp.inf))
            with scaled(2), handlers.mask(mask=row[1]):
                sample("y", noise(jnp.tanh(x) + k, b), obs=row[0])
            return k if switch == "local" else last, None

        if is_scan and switch != "global":
            scan(level, 0, (jnp.asarray(y), jnp.asarray(is_seen)))
        else:
            with plate("n", N):
                level(0, (y, is_seen))

    cases = {None: [0], "global": [0, 1], "local": list(itertools.product([0, 1], repeat=N))}
    return model, np.array(cases[switch]), scales[2]


@pytest.mark.usefixtures("quick_compiling")
@pytest.mark.parametrize(
    "seed", [x if x < 1 else pytest.param(x, marks=pytest.mark.slow) for x in range(12)]
)
def test_a_random_model_means_what_numpyro_means(seed):
    fn, cases, scale = random_model(seed)

    @jax.jit
    @jax.vmap
    def compare(z):
        """NumPyro's numbers are for each case of the switch, with no sum by funsor."""
        q, seen = in_white(model, z)
        flat = lambda z: jnp.concatenate([x.ravel() for x in model.prior.point(z).values()])
        seen -= jnp.linalg.slogdet(jax.jacfwd(flat)(z))[1]
        joint = jax.vmap(lambda k: log_density(fn, (True,), {}, q | {"k": k})[0])(cases)
        terms = jax.vmap(lambda k: log_likelihood(fn, q | {"k": k}, batch_ndims=0)["y"])(cases)
        ours = seen, model.logdensity(q), model.pointwise_loglikelihood(q)["y"]
        return *ours, model.prior.whiten(q), joint, terms

    with jax.enable_x64():
        model = from_numpyro(fn)
        z = np.random.default_rng(seed).normal(0, 0.7, (4, model.prior.white_size))
        seen, density, pointwise, white, joint, terms = jax.device_get(compare(z))
    exact = special.logsumexp(joint, 1)
    np.testing.assert_allclose([seen, density], [exact, exact], rtol=1e-7)
    is_inside = np.isfinite(exact)
    assert is_inside.any()
    np.testing.assert_allclose(white[is_inside], z[is_inside], atol=1e-6)
    without = (joint[..., None] - scale * terms)[is_inside]
    left_out = special.logsumexp(without + terms[is_inside], 1) - special.logsumexp(without, 1)
    np.testing.assert_allclose(pointwise[is_inside], left_out, atol=1e-7)
