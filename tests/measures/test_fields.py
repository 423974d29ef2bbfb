"""A field's covariance is L Lᵀ, which is compared with the kernel entry by entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import spatial, special, stats

from jaxmp import fields
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)
POINTS = np.random.default_rng(0).uniform(size=(60, 2))


def matern(r, length_scale, smoothness):
    x = np.maximum(np.sqrt(2 * smoothness) * r / length_scale, 1e-6 ** (3 / min(smoothness, 3)))
    values = 2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness
    return np.where(r == 0, 1, values * special.kv(smoothness, x))


def centres(shape, extent=1.0):
    sides = np.broadcast_to(extent, len(shape))
    return (np.indices(shape).reshape(len(shape), -1).T + 0.5) * sides / shape


def covariances(field, cells=None):
    """The rows of the covariance for these cells; by default all."""
    row = lambda unit: field.root.color(field.root.transpose(unit))
    cells = np.arange(field.mean.size) if cells is None else np.asarray(cells)
    return np.asarray(jax.jit(jax.vmap(row))(1.0 * (cells[:, None] == np.arange(field.mean.size))))


@pytest.mark.parametrize(
    "shape, extent, length_scale, smoothness",
    [
        ((50,), 1.0, 0.2, 1.5),
        ((9, 14), (3e-6, 1e-6), 2e-5, 2.5),
        slow((1,), 1.0, 0.2, 1.5),
        slow((2, 1), 1.0, 1.0, 0.5),
        slow((3000,), 5.0, 0.01, 0.3),
        slow((90, 75), 1.0, 0.5, 1.0),
        slow((70, 81), 1.0, 1e4, 0.5),
        slow((12, 12), 1.0, 1e-4, 1.5),
        slow((30, 6), (20.0, 1.0), 3.0, 20.0),
        slow((7, 8, 9), 1.0, 1.0, 1.5),
        slow((52, 53, 54), 1.0, 0.3, 2.5),
    ],
)
def test_matern_has_its_covariance_up_to_the_boundary(shape, extent, length_scale, smoothness):
    x = centres(shape, extent)
    cells = [0, len(x) // 3, len(x) - 1]
    with jax.enable_x64():
        field = fields.matern(
            shape, length_scale=length_scale, smoothness=smoothness, extent=extent, std=2.0
        )
        found = covariances(field, cells)
    exact = matern(spatial.distance.cdist(x[cells], x), length_scale, smoothness)
    np.testing.assert_allclose(found / 4, exact, atol=1e-6)


@pytest.mark.parametrize("shape, length_scale", [((5, 6), 0.3), slow((7,), 3.0)])
def test_periodic_matern_has_a_covariance_and_a_density(shape, length_scale):
    x, reach = centres(shape), int(15 * length_scale) + 2
    shifts = np.indices([2 * reach + 1] * len(shape)).reshape(len(shape), -1).T - reach
    exact = sum(matern(spatial.distance.cdist(x, x + k), length_scale, 1.5) for k in shifts)
    exact = 4 * exact / exact[0, 0]
    with jax.enable_x64():
        field = fields.matern(shape, length_scale=length_scale, std=2.0, mean=1.0, periodic=True)
        np.testing.assert_allclose(covariances(field), exact, atol=4e-6)
        draw = jax.jit(field.sample)(KEY)
        expected = stats.multivariate_normal(np.ones(len(x)), exact).logpdf(draw.ravel())
        np.testing.assert_allclose(jax.jit(field.logdensity)(draw), expected, atol=1e-4)


def test_hyperparameters_may_be_traced():
    """In float32, the traced field and its derivatives are those of the fixed one in float64."""
    make = lambda p: fields.matern((20, 20), length_scale=p[0], std=p[1])
    white = np.random.default_rng(0).normal(size=make([1.0, 1.0]).white_size)
    at = np.array([0.7, 2.0])
    with jax.enable_x64():
        point = jax.jit(lambda field: field.point(white))
        exact = np.asarray(point(make(at)))
        slopes = [
            np.asarray(point(make(at + h)) - point(make(at - h))) / 2e-5 for h in 1e-5 * np.eye(2)
        ]
    traced = lambda p: make(p).point(white.astype(np.float32))
    value, jacobian = jax.jit(lambda p: (traced(p), jax.jacfwd(traced)(p)))(at)
    np.testing.assert_allclose(value, exact, atol=2e-5)
    np.testing.assert_allclose(jacobian, np.stack(slopes, -1), atol=1e-4)


def test_whiten_finds_the_shortest_noise():
    field = fields.matern((6, 7), length_scale=0.3, mean=3.0)
    draw = jax.jit(field.sample)(KEY)
    white, centred = field.whiten(draw), np.ravel(draw - 3.0)
    exact = matern(spatial.distance.cdist(*[centres((6, 7))] * 2), 0.3, 1.5)
    np.testing.assert_allclose(jax.jit(field.point)(white), draw, atol=1e-4)
    np.testing.assert_allclose(white @ white, centred @ np.linalg.solve(exact, centred), rtol=1e-3)


def test_any_kernel_on_any_points():
    exact = np.exp(-10 * spatial.distance.cdist(POINTS, POINTS) ** 2)
    whole = fields.from_kernel(POINTS, lambda x, y: jnp.exp(-10 * jnp.sum((x - y) ** 2)))
    np.testing.assert_allclose(covariances(whole), exact, atol=3e-6)
    values, vectors = np.linalg.eigh(exact)
    best = vectors[:, -9:] * values[-9:] @ vectors[:, -9:].T
    truncated = fields.from_kernel(POINTS, lambda r: jnp.exp(-10 * r**2), rank=9)
    np.testing.assert_allclose(covariances(truncated), best, atol=3e-6)
    np.testing.assert_allclose(truncated.std**2, np.diag(best), atol=3e-6)


def test_a_kernel_may_be_traced():
    def variance(std):
        field = fields.from_kernel(POINTS, lambda r: std**2 * jnp.exp(-r))
        return field.std[7] ** 2

    np.testing.assert_allclose(jax.jit(jax.grad(variance))(3.0), 6.0, rtol=1e-4)


@pytest.mark.slow
def test_many_points_give_the_expansion_of_brownian_motion():
    times = (np.arange(2500) + 0.5) / 2500
    field = fields.from_kernel(times, jnp.minimum, rank=10)
    exact = np.sqrt(2500) / (np.pi * (np.arange(10) + 0.5))
    np.testing.assert_allclose(field.root.scales, exact, rtol=1e-4)
