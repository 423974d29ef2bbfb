import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmp.measures import noise
from tests.helpers import KEY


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


@pytest.mark.parametrize("size", [1, 5, 6, 33, 2051])
def test_a_row_is_the_same_however_it_is_batched(size):
    mean, std = jnp.linspace(-1, 1, size), jnp.linspace(1, 2, size)
    draw = lambda key, j, mean: noise.normal_around(key, j, mean, std, jnp.float32(0.5))
    rows = lambda key, mean: jax.vmap(draw, (None, 0, None))(key, jnp.arange(40), mean)
    keys, means = jnp.stack([jax.random.key(1), KEY]), jnp.stack([mean + 1, mean])
    expected = mean + 0.5 * std * noise.normal(KEY, 7, size, "float32")
    for found in jax.jit(
        lambda: (
            draw(KEY, 7, mean),
            rows(KEY, mean)[7],
            jax.vmap(rows)(keys, means)[1, 7],
            jax.vmap(draw, (None, 0, 0))(KEY, jnp.array([3, 7]), means)[1],
        )
    )():
        np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("dtypes", ["ff", "ee", "ef"])
def test_each_leaf_of_a_draw_keeps_its_precision(dtypes):
    center, std = (jnp.ones((2, 2), dtypes[0]), jnp.zeros((), dtypes[1])), jnp.linspace(1, 2, 5)
    a, b = noise.normal_around(KEY, 3, center, std, 0.5)
    assert a.dtype.char + b.dtype.char == dtypes
    expected = np.array([1, 1, 1, 1, 0]) + 0.5 * std * noise.normal(KEY, 3, 5, "float32")
    np.testing.assert_allclose(np.append(a, b), expected, atol=8 * np.finfo(a.dtype).eps)
