"""The advection-diffusion problem, against stored values and a dense matrix exponential."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.linalg
import scipy.special

from jaxmp.plots.advection import advection_fields
from jaxmp.problems.advection import chebyshev, transport
from jaxmp.problems.advection.problem import advection_diffusion

REFERENCE = json.loads(Path(__file__).with_name("advection_diffusion.json").read_text())
TIMES = np.arange(1, 51) / 1000
SENSORS = np.array([[0.0, 0.0], [0.5, 0.5]])
PAPER_MODES = {(0, 0): 0.5, (1, 0): -0.125, (-1, 0): -0.125, (0, 1): -0.125, (0, -1): -0.125}

# A small problem with nothing in common with the paper's, and no symmetry.
SMALL = {
    "scalar_cutoff": 4,
    "velocity_cutoff": 3,
    "sensors": np.array([[0.1, 0.7], [0.45, 0.2], [1.3, -0.1]]),
    "times": np.array([0.05, 0.0, 0.013, 0.031]),
    "initial_condition": lambda x, y: 1 + np.sin(2 * np.pi * (x - 2 * y)) + np.cos(8 * np.pi * y),
}
SMALL_MODES = {(0, 0): 1, (1, -2): -0.5j, (-1, 2): 0.5j, (0, 4): 0.5, (0, -4): 0.5}


@pytest.fixture(params=[(False, 2e-4), (True, 1e-7)], ids=["float32", "float64"])
def tolerance(request):
    x64, tolerance = request.param
    with jax.enable_x64(x64):
        yield tolerance


def draw(problem, seed, scale=1.0):
    std = np.asarray(problem.prior.std, float)
    return scale * std * np.random.default_rng(seed).normal(size=std.shape)


def exact(problem, q, *, kappa, cutoff=8, modes=PAPER_MODES, sensors=SENSORS, times=TIMES):
    """The Galerkin system in complex exponentials, solved by a dense matrix exponential."""
    span = range(-cutoff, cutoff + 1)
    k = np.array([(m, n) for m in span for n in span if m * m + n * n <= cutoff**2])
    generator = np.diag(-kappa * 4 * np.pi**2 * (k**2).sum(1)).astype(complex)
    shift = (k[:, None] - k[None]) @ [1, 1j]
    for (m, n), (a, b) in zip(problem.wavevectors(), np.reshape(q, (-1, 2)), strict=True):
        along = 2j * np.pi * (k @ [-n, m]) / np.hypot(m, n) / np.sqrt(2)
        generator -= (shift == complex(m, n)) * (a - 1j * b) * along
        generator -= (shift == -complex(m, n)) * (a + 1j * b) * along
    state = np.array([modes.get(tuple(mode), 0) for mode in k], complex)
    read = np.exp(2j * np.pi * sensors @ k.T)
    if times is TIMES:
        step = scipy.linalg.expm(TIMES[0] * generator)
        return np.array([read @ (state := step @ state) for _ in times]).real
    return np.array([read @ scipy.linalg.expm(t * generator) @ state for t in times]).real


def exact_small(problem, q, kappa, sensors=SMALL["sensors"], times=SMALL["times"]):
    return exact(problem, q, kappa=kappa, cutoff=4, modes=SMALL_MODES, sensors=sensors, times=times)


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


@jax.jit
def forward_each(problem, qs):
    return jax.vmap(problem.forward)(qs)


@jax.jit
def gradient_each(problem, qs):
    return jax.vmap(jax.grad(problem.loglikelihood))(qs)


def test_prior_and_data_are_the_papers():
    problem = advection_diffusion()
    np.testing.assert_array_equal(problem.wavevectors(), REFERENCE["wavevectors"])
    np.testing.assert_allclose(problem.prior.std, REFERENCE["prior_std"], rtol=1e-6)
    np.testing.assert_allclose(problem.true_flow(), REFERENCE["cases"][0]["q"], rtol=1e-6)
    assert_close(problem.data, REFERENCE["cases"][0]["forward"], 2e-4)
    assert problem.noise_std == 0.125


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_reference_cases(case, tolerance):
    problem = advection_diffusion(kappa=case["kappa"], scalar_cutoff=case["scalar_cutoff"])
    predicted = problem.forward(jnp.asarray(case["q"]))
    assert predicted.dtype == jnp.asarray(0.0).dtype
    assert_close(predicted, case["forward"], tolerance)


@pytest.mark.parametrize(
    ("kappa", "scale"), [(0.0, 0), (0.0, 3), (3e-5, 100), (0.02, 30), (1.0, 30), (50.0, 1)]
)
def test_fast_flows_and_strong_diffusion(kappa, scale, tolerance):
    problem = advection_diffusion(kappa=kappa)
    q = draw(problem, 0, scale)
    assert_close(problem.forward(q), exact(problem, q, kappa=kappa), tolerance)


def test_true_flow_and_its_negative_give_the_same_data(tolerance):
    problem = advection_diffusion()
    assert_close(problem.forward(-problem.true_flow()), problem.data, tolerance)


@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_other_cutoffs_sensors_times_and_initial_condition(kappa, tolerance):
    problem = advection_diffusion(kappa=kappa, **SMALL)
    for q in (draw(problem, 1, 20), 10 * np.asarray(problem.true_flow(), float)):
        assert_close(problem.forward(q), exact_small(problem, q, kappa), tolerance)


def test_a_wrong_guess_at_the_spectrum_is_noticed_and_mended():
    def rotate(speed, v):
        return speed * jnp.stack([v[1], -v[0]])

    start, times = jnp.array([1.0, 0.0]).reshape(2, 1, 1), jnp.linspace(0, 1, 5)
    speed, guess = jnp.array(100.0), jnp.array(20.0)
    probes = start.reshape(1, 2, 1)
    system = chebyshev.System(rotate, None, speed, start, probes, times, 0 * speed, speed, guess)
    solution = chebyshev.solve(system)
    assert solution.converged and solution.refinements == 1
    assert_close(solution.readings.ravel(), np.cos(100 * times), 2e-4)
    assert not chebyshev.solve(system._replace(parameter=1e6 * speed)).converged


def test_series_coefficients_are_bessel_functions():
    z, k = np.array([1e-3, 1.0, chebyshev.STEP_REACH]), np.arange(1, 61)[:, None]
    with jax.enable_x64():
        for g, bessel in [(-1.0, scipy.special.jv), (1.0, scipy.special.ive)]:
            c = chebyshev.coefficients(jnp.asarray(z), jnp.asarray(g))
            np.testing.assert_allclose(c[:60], 2 * k / z * bessel(k, z), rtol=1e-10)


def test_nested_batches_with_unsolvable_members():
    problem = advection_diffusion(**SMALL)
    qs = np.array([draw(problem, seed, 1 + seed) for seed in range(transport.WIDE_BATCH)])
    expected = np.array([exact_small(problem, q, 3e-5) for q in qs])
    qs[0], qs[1, 3], qs[2, 0] = 1e6 * qs[0], np.nan, np.inf
    nested = jax.vmap(forward_each, (None, 0))(problem, qs.reshape(2, -1, qs.shape[1]))
    predicted = np.reshape(nested, expected.shape)
    assert np.isnan(predicted[:3]).all()
    assert_close(predicted[3:], expected[3:], 2e-4)


def test_batch_of_problems():
    problems = [advection_diffusion(kappa=kappa, **SMALL) for kappa in (0.0, 2.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    q = draw(problems[0], 2, 5)
    expected = [exact_small(problems[0], q, kappa) for kappa in (0.0, 2.0)]
    assert_close(jax.vmap(lambda problem: problem.forward(q))(stacked), expected, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kappa", "scale"), [(3e-5, 3), (0.0, 0), (0.3, 30), (3e-5, 400)], ids=str
)  # The last takes more steps than the adjoint has checkpoints.
def test_gradient_matches_finite_differences(kappa, scale):
    with jax.enable_x64():
        problem = advection_diffusion(kappa=kappa)
        qs = np.array([draw(problem, 3, scale), draw(problem, 4, scale), np.full(196, np.nan)])
        gradients = np.asarray(gradient_each(problem, qs))
        assert np.isnan(gradients[2]).all()
        for seed in (0, 1):
            step = 1e-5 * np.random.default_rng(seed).normal(size=196)
            above, below = (problem.loglikelihood(qs[seed] + h) for h in (step, -step))
            np.testing.assert_allclose(gradients[seed] @ step, (above - below) / 2, rtol=1e-5)


@pytest.mark.slow
def test_gradients_of_separate_solves_can_be_batched():
    """Each solve keeps its own series for the adjoint, which does not fit the batch's ellipse."""
    problem = advection_diffusion(**SMALL)
    qs = jnp.asarray(np.array([draw(problem, 3, 1), draw(problem, 4, 6)]))
    pulls = jax.jit(lambda qs: jax.lax.map(lambda q: jax.vjp(problem.loglikelihood, q)[1], qs))(qs)
    (gradients,) = jax.jit(jax.vmap(lambda pull: pull(jnp.float32(1))))(pulls)
    expected = gradient_each(problem, qs)
    np.testing.assert_allclose(gradients, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.slow
def test_hessian_matches_finite_differences():
    with jax.enable_x64():
        problem = advection_diffusion(**SMALL)
        q, step = draw(problem, 5, 5), draw(problem, 6, 1e-4)
        hessian = jax.jit(jax.hessian(problem.loglikelihood))(q)
        ahead, here, behind = (problem.loglikelihood(q + h) for h in (10 * step, 0, -10 * step))
        np.testing.assert_allclose(
            100 * step @ hessian @ step, ahead - 2 * here + behind, rtol=1e-5
        )


def test_fields():
    problem = advection_diffusion(**SMALL)
    x, y = np.mgrid[:6, :6] / 6
    cosines, sines = (f(2 * np.pi * np.stack([y, x], -1)) for f in (np.cos, np.sin))
    flow = problem.true_flow()
    assert_close(problem.velocity(flow, resolution=6), 8 * cosines, 1e-5)
    assert_close(problem.vorticity(flow, resolution=6), 16 * np.pi * sines @ [1, -1], 1e-4)
    q, points = draw(problem, 7, 5), np.stack([x.ravel(), y.ravel()], -1)
    for time in (0.0, 0.4):
        expected = exact_small(problem, q, 3e-5, sensors=points, times=[time])
        assert_close(problem.scalar(q, time, resolution=6), expected.reshape(6, 6), 2e-4)
    assert np.isnan(problem.scalar(1e6 * q, 0.4, resolution=6)).all()


def test_plot():
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    problem = advection_diffusion(**SMALL)
    figure = advection_fields(problem, problem.true_flow(), resolution=6)
    titles = [ax.get_title() for ax in figure.axes[:3]]
    plt.close(figure)
    assert titles == ["Speed", "Vorticity", "Scalar at t = 0.05"]


def test_new_settings_keep_the_tree_structure():
    first = advection_diffusion()
    second = advection_diffusion(kappa=0.1, data=np.ones((50, 2)).tolist(), energy=4.0)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(eqx.is_array(leaf) for leaf in jax.tree.leaves(first))
    np.testing.assert_allclose(second.prior.std, 2 * first.prior.std, rtol=1e-6)
    np.testing.assert_array_equal(second.data, 1)


def test_lowers_for_cuda_without_the_host_or_silent_promotion():
    problem = advection_diffusion()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(
            jax.jit(jax.vmap(jax.value_and_grad(problem.loglikelihood))), platforms=["cuda"]
        )(jnp.zeros((8, 196)))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kappa", -1.0),
        ("kappa", np.nan),
        ("kappa", [0.1, 0.2]),
        ("kappa", 1e4),
        ("scalar_cutoff", 0),
        ("velocity_cutoff", 2.5),
        ("initial_condition", np.zeros((8, 8))),
        ("initial_condition", lambda x, y: x[0]),
        ("initial_condition", lambda x, y: np.nan * x),
        ("sensors", [0.5, 0.5]),
        ("sensors", [[0.5, 0.5], [0.1]]),
        ("times", []),
        ("times", [-0.1, 0.1]),
        ("times", 1e4 * TIMES),
        ("data", np.zeros((2, 50))),
        ("noise_std", 0.0),
        ("energy", 0.0),
        ("num_scales", -1),
        ("exponent", "steep"),
        ("max_steps", 0),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name) as error:
        advection_diffusion(**{name: value})
    assert "\n" not in str(error.value)


def test_bad_arguments_of_the_methods_are_named():
    problem = advection_diffusion()
    with pytest.raises(ValueError, match=r"q has shape \(3, 196\)"):
        problem.forward(jnp.zeros((3, 196)))
    with pytest.raises(ValueError, match="time"):
        problem.scalar(problem.true_flow(), -1.0)
    with pytest.raises(ValueError, match="resolution"):
        problem.velocity(problem.true_flow(), resolution=0)
