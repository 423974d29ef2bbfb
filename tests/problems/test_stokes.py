import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxmp.plots.stokes import radius_quantiles, stokes_fields
from jaxmp.problems.stokes.problem import stokes_shape

CASES = json.loads(Path(__file__).with_name("stokes_shape.json").read_text())["cases"]
SHAPES = np.array([case["q"] for case in CASES])
EXPECTED = np.array([case["forward"] for case in CASES])


@eqx.filter_jit
def forward(problem, shapes):
    """Always called on as many shapes as there are cases, so that it seldom compiles."""
    return jax.vmap(problem.forward)(shapes)


def reference_error(problem):
    return np.abs(forward(problem, jnp.asarray(SHAPES)) - EXPECTED).max()


@pytest.fixture(scope="module")
def problem():
    return stokes_shape()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_matches_the_reference(dtype):
    with jax.enable_x64(dtype == "float64"):
        values = forward(stokes_shape(), jnp.asarray(SHAPES))
    assert values.dtype == dtype
    np.testing.assert_allclose(values, EXPECTED, rtol=0, atol=0.002)


def test_converges_under_refinement():
    with jax.enable_x64():
        default = reference_error(stokes_shape())
        fine = reference_error(stokes_shape(num_angles=1296, radial_degree=8, num_stokeslets=500))
    assert fine < default / 3
    assert fine < 3e-4  # The reference is good to about 2e-4.


@pytest.mark.parametrize(("inner", "outer", "omega"), [(1.0, 2.0, 10.0), (1.3, 3.0, -2.0)])
def test_a_circle_gives_couette_flow_and_the_radial_scalar(inner, outer, omega):
    kappa, strength = 0.7, 3.0
    problem = stokes_shape(
        mean_radius=inner,
        outer_radius=outer,
        angular_velocity=omega,
        kappa=kappa,
        source_strength=strength,
        source_width=1e6,
    )
    nodes, velocity, scalar = map(np.asarray, problem.fields(np.zeros(320)))
    x, y = np.moveaxis(nodes, -1, 0)
    r = np.hypot(x, y)
    np.testing.assert_allclose(r[0], inner, rtol=1e-6)
    np.testing.assert_allclose(r[-1], outer, rtol=1e-6)

    rate = omega * (1 - inner**2 / r**2) / (1 - inner**2 / outer**2)
    couette = np.stack([-rate * y, rate * x], axis=-1)
    error = np.abs(velocity - couette) / abs(omega * outer)
    # The grain of the point forces shows within two spacings of the wall.
    assert error.max() < 3e-3
    assert error[3:].max() < 1e-4
    radial = strength / kappa * ((outer**2 - r**2) / 4 + inner**2 / 2 * np.log(r / outer))
    np.testing.assert_allclose(scalar, radial, rtol=0, atol=1e-3 * radial.max())


def test_mirroring_everything_reverses_the_quadrants():
    shapes = jnp.asarray(SHAPES)
    values = forward(stokes_shape(source_width=1.0), shapes)
    mirror = stokes_shape(source_width=1.0, source_center=(1.5, -1.0), angular_velocity=-10.0)
    mirrored = forward(mirror, shapes.at[:, 1::2].multiply(-1))
    np.testing.assert_allclose(mirrored[:, ::-1], values, rtol=2e-3)


@pytest.mark.parametrize("scale", [1, 5, 100, 1e20])
def test_extreme_shapes_give_finite_values(problem, scale):
    draws = problem.prior.sample(jax.random.key(0), (10, len(CASES)))
    white_noise = draws / problem.prior.std[None, None]
    values = np.array([forward(problem, scale * q) for q in [*draws, *white_noise]])
    assert np.all((values > 0) & (values < 1))


def test_a_nan_is_not_hidden(problem):
    values = forward(problem, jnp.asarray(SHAPES).at[0, 7].set(jnp.nan))
    assert np.isnan(values[0]).all() and np.isfinite(values[1:]).all()


def test_two_threads_agree(problem):
    with ThreadPoolExecutor(2) as pool:
        errors = list(pool.map(reference_error, [problem] * 20, timeout=120))
    assert len(set(errors)) == 1


def test_prior_and_data(problem):
    np.testing.assert_allclose(problem.prior.std, np.repeat(np.arange(1, 161), 2) ** -1.5, 1e-5)
    np.testing.assert_allclose(problem.data, [0.4, 0, 0.4, 0])
    np.testing.assert_allclose(problem.noise_std, 0.05)
    chex.assert_trees_all_equal_structs(problem, stokes_shape(kappa=2, data=[1, 2, 3, 4]))


def test_the_radius_is_the_clamped_series(problem):
    q = np.eye(320)[3]  # sin 2φ
    series = np.array([0.1, 0.4, 0.45, 0.6, 1.1, 1.4, 1.5, 1.6, 1.9])
    clamped = [0.5, 0.5, 0.5 + 0.05**2 / 0.4, 0.6, 1.1, 1.4, 1.5 - 0.1**2 / 0.4, 1.5, 1.5]
    np.testing.assert_allclose(problem.radius(q, np.arcsin(series - 1) / 2), clamped, rtol=1e-6)


def test_area_and_principal_angle(problem):
    angles = np.array([-2.5, 0.3, 2.0])
    q = np.zeros((3, 320))
    q[:, 0], q[:, 1], q[:, 8] = 0.2 * np.cos(angles), 0.2 * np.sin(angles), 0.1
    np.testing.assert_allclose(problem.enclosed_area(q), np.pi * (1 + 0.05 / 2), rtol=1e-5)
    np.testing.assert_allclose(problem.principal_angle(q), angles, rtol=1e-4)


def test_lowers_for_cuda_under_strict_promotion(problem):
    function = jax.jit(lambda problem, q: jax.vmap(problem.loglikelihood)(q))
    leaves, structure = jax.tree.flatten((problem, jnp.asarray(SHAPES)))
    flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert "custom_call" not in exported.mlir_module()


def test_plots(problem):
    fields = stokes_fields(problem, SHAPES[2])
    assert [ax.get_ylabel() for ax in fields.axes] == ["y", "y", "speed |u|", "θ"]
    quantiles = radius_quantiles(problem, SHAPES.reshape(2, 2, -1), quantiles=[0, 1])
    lowest, highest = quantiles.axes[1].lines
    radii = np.asarray(problem.radius(SHAPES, np.radians(lowest.get_xdata())))
    np.testing.assert_allclose(lowest.get_ydata(), radii.min(axis=0), atol=1e-4)
    np.testing.assert_allclose(highest.get_ydata(), radii.max(axis=0), atol=1e-4)
    plt.close(fields)
    plt.close(quantiles)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("data", [0.4, 0.0]),
        ("data", [0.4, 0.0, np.nan, 0.0]),
        ("noise_std", 0.0),
        ("num_modes", 0),
        ("num_angles", 322),
        ("radial_degree", 6.0),
        ("num_stokeslets", 3),
        ("smoothness", np.nan),
        ("min_radius", 0.0),
        ("max_radius", 0.4),
        ("outer_radius", 1.5),
        ("clamp_width", 0.6),
        ("kappa", -1.0),
        ("angular_velocity", "fast"),
        ("source_center", 1.0),
        ("source_width", 0.0),
    ],
)
def test_bad_keywords_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        stokes_shape(**{name: value})


def test_bad_arguments_are_named(problem):
    with pytest.raises(ValueError, match="q has shape .* 320 Fourier"):
        problem.forward(jnp.zeros(10))
    with pytest.raises(ValueError, match="q has shape .* jax.vmap"):
        problem.forward(jnp.asarray(SHAPES))
    with pytest.raises(ValueError, match="num_radii"):
        problem.fields(SHAPES[0], num_radii=1)
    with pytest.raises(ValueError, match="quantiles"):
        radius_quantiles(problem, SHAPES, quantiles=[10, 90])
    with pytest.raises(ValueError, match="draws is empty"):
        radius_quantiles(problem, SHAPES[:0])


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    with jax.enable_x64():
        problem = stokes_shape(num_modes=6, num_angles=48, radial_degree=3, num_stokeslets=36)
        q, step = problem.prior.sample(jax.random.key(0), 2) * np.array([[0.3], [1e-6]])
        both = jax.value_and_grad(problem.loglikelihood)
        along = jax.jit(lambda q: jax.jvp(both, (q,), (step,)))
        (_, gradient), (slope, bend) = along(q)
        above, below = along(q + step)[0], along(q - step)[0]
        np.testing.assert_allclose([slope, gradient @ step], (above[0] - below[0]) / 2, rtol=1e-5)
        change = (above[1] - below[1]) / 2
        np.testing.assert_allclose(bend, change, atol=1e-4 * np.abs(change).max())


@pytest.mark.slow
def test_gradient_in_single_precision(problem):
    def gradients(problem):
        each = jax.jit(jax.vmap(jax.grad(problem.loglikelihood)))
        return np.asarray(each(jnp.asarray(SHAPES[2:])) * problem.prior.std)

    with jax.enable_x64():
        exact = gradients(stokes_shape())
    errors = np.linalg.norm(gradients(problem) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < 0.02, errors
