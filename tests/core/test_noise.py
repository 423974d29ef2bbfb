import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmp.core import noise
from tests.support import KEY


def table(rows, size, dtype="float32"):
    draw = jax.jit(jax.vmap(lambda j: noise.normal(KEY, j, size, dtype)))
    return np.asarray(draw(jnp.arange(rows)), float)


def test_words_are_those_of_jaxs_threefry():
    key, counters = jax.random.key(2026), jax.random.bits(KEY, (2, 100))
    expected = threefry_2x32(jax.random.key_data(key), counters)
    np.testing.assert_array_equal(noise.threefry(key, *counters), expected)


@pytest.mark.parametrize("dtype, tolerance", [("float32", 2e-4), ("float64", 1e-13)])
def test_normals_are_box_and_mullers(dtype, tolerance):
    words = noise.threefry(KEY, 0, jnp.arange(5000))
    u, v = ((np.asarray(x) // 2 + 0.5) / 2**31 for x in words)
    expected = np.sqrt(-2 * np.log(u)) * [-np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)]
    with jax.enable_x64(dtype == "float64"):
        np.testing.assert_allclose(table(1, 10_000, dtype)[0], expected.ravel(), atol=tolerance)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_normals_are_normal_and_independent(size):
    z = table(4_000_000 // size, size)
    edges = np.array([-np.inf, -4, *np.linspace(-3.5, 3.5, 71), 4, np.inf])
    expected = z.size * np.diff(stats.norm.cdf(edges))
    fits = lambda x: stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > 1e-4
    assert fits(z) and not fits(1.005 * z)
    pairs = np.hstack([z[1:], z[:-1]])
    for values in (pairs, pairs**2):
        correlations = np.corrcoef(values.T)[np.triu_indices(2 * size, 1)]
        assert np.abs(correlations).max() * np.sqrt(len(z)) < stats.norm.isf(
            5e-5 / correlations.size
        )


def test_a_row_is_the_same_alone_and_in_a_batch():
    np.testing.assert_allclose(noise.normal(KEY, 41, 5, "float32"), table(100, 5)[41], atol=1e-6)
