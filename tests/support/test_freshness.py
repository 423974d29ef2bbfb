"""An edited model is never answered by the old one's program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY, normal

pytestmark = [
    pytest.mark.usefixtures("quick_compiling"),
    pytest.mark.filterwarnings("ignore::jaxmp.SamplingWarning"),
]
WIDE = jaxmp.Gaussian(jnp.zeros(2), 1.0)
NOW = {}  # what a notebook's cells have defined


def mean(sampler, start=(0.0, 0.0)):
    options = {"num_steps": 2000, "num_warmup": 0}
    return np.mean(jax.tree.leaves(jaxmp.sample(KEY, sampler, start, **options).draws))


def mpcn(fn, prior=WIDE):
    return jaxmp.mpcn(fn, prior, num_proposals=8, rho=0.0)


def near_two(q):
    return normal(q - 2)


def root(z):
    return NOW["scale"] * z


def test_a_root_that_reads_a_global():
    for NOW["scale"], expected in ((1.0, 1.0), (0.1, 0.02)):
        found = mean(mpcn(near_two, jaxmp.Gaussian(jnp.zeros(2), sqrt_cov=root)))
        assert found == pytest.approx(expected, abs=0.1 * NOW["scale"])


def through_helper(q):
    return NOW["helper"](q)


class Reader(eqx.Module):
    def __call__(self, q):
        return NOW["helper"](q)


def block(rest):
    return mpcn(near_two, NOW["prior"])


EDITS = {
    "a new jit": lambda c: jax.jit(lambda q: normal(q - c)),
    "a new black box": lambda c: jaxmp.black_box(lambda q: -0.5 * np.sum((q - c) ** 2)),
    "operands swapped": lambda c: lambda q: (lambda a, b: a - b if c > 0 else b - a)(q[0], -q[1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn, edit", [(through_helper, name) for name in EDITS] + [(Reader(), "a new jit")]
)
def test_a_helper_defined_again(fn, edit):
    for centre in (2.0, -2.0):
        NOW["helper"] = EDITS[edit](centre)
        assert mean(mpcn(fn)) == pytest.approx(centre / 2, abs=0.2)


@pytest.mark.slow
def test_a_prior_that_a_block_reads():
    for std, expected in ((1.0, 1.0), (0.1, 0.02)):
        NOW["prior"] = jaxmp.Gaussian(jnp.zeros(2), std)
        found = mean(jaxmp.blocks(x=block), {"x": jnp.zeros(2)})
        assert found == pytest.approx(expected, abs=0.1 * std)
