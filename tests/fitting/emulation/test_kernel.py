"""The correcting kernel is exact around a deliberately poor emulator, unlike its wrong twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp.fitting.emulation import references
from jaxmp.fitting.emulation.expansion import Expansion
from jaxmp.fitting.emulation.kernel import Corrected, Path
from jaxmp.fitting.emulation.regression import Regression
from jaxmp.fitting.emulation.space import space_of
from jaxmp.fitting.emulation.subchains import CrankNicolson, Hamiltonian, OnSurface
from jaxmp.fitting.emulation.surrogate import Code, Surrogate
from jaxmp.support import trees

MATRIX, DATA = np.array([[1.0, 0.5, 0.6], [-0.4, 1.2, 0.5]]), np.array([0.8, -0.5])
PROBLEM = jaxmp.InverseProblem(lambda q: MATRIX @ q, jaxmp.Gaussian(jnp.zeros(3), 1.0), DATA, 0.5)


def exact_draws(count=40_000):
    cov = np.linalg.inv(np.eye(3) + 4 * MATRIX.T @ MATRIX)
    return np.random.default_rng(0).multivariate_normal(4 * cov @ MATRIX.T @ DATA, cov, count)


def poor_subchain(is_field):
    """Its outputs are shifted, tilted and bent. As a field's, it is blind to one direction."""
    space, size = space_of(PROBLEM), 3 - is_field
    if is_field:
        basis = jnp.array([[0.8, 0.0, 0.6], [0.0, 1.0, 0.0]])
        heard = jnp.arange(3), basis
        leading = Expansion(basis, jnp.eye(2), None, None)
        space = type(space)(space.problem, space.outputs, leading, heard, None, 2)
    zeros, slope = jnp.zeros(size), 0.7 * jnp.asarray(MATRIX.T[:size])
    scores = Regression(
        zeros, jnp.eye(size), zeros[None], jnp.ones((1, 2)), slope, jnp.full(2, 0.5)
    )
    code = Code(jnp.zeros(2), jnp.ones(2), jnp.zeros(2, bool), jnp.full(2, -jnp.inf))
    rng = np.random.default_rng(0)
    u = 0.3 + 0.7 * rng.normal(size=(60, size))
    reference = references.informed(u, u) if is_field else references.clustered(rng, u)
    shared = space, Surrogate(code, scores, None), reference, *jnp.array([1.0, -3.0, 1.0])
    extra = (jnp.array(0.5), jnp.array(2)) if is_field else ()
    subchain = (Hamiltonian if is_field else CrankNicolson)(*shared, jnp.array(1), *extra)
    return jax.tree.map(jnp.asarray, subchain)


def check(path, count=40_000):
    kernel = Corrected(trees.as_function("fn", PROBLEM.loglikelihood), path)
    return jaxmp.testing.check_invariance(jax.random.key(0), kernel, exact_draws(count))


class Uncentred(Path):
    """Every proposal is made from the chain's own point."""

    def centres(self, keys, z):
        return z


class Undivided(Path):
    """It weighs by the likelihood alone, and forgets that the emulator has already."""

    def clouds(self, keys, z):
        return super().clouds(keys, z)[0], jnp.zeros((1, self.num_proposals))

    def value(self, z):
        return jnp.zeros(())


class Untested(OnSurface):
    """It takes every trajectory, as if the target had no defensive part."""

    def log_correction(self, x, y, gain):
        return jnp.zeros(())


def on_surface(kind):
    """Most of its target is the defensive part, which the surface knows nothing of."""
    fields = vars(poor_subchain(False)) | {"num_steps": jnp.array(0), "floor": jnp.array(-1.0)}
    subchain = kind(**fields, step_size=jnp.array(0.8), num_slides=jnp.array(1))
    return Path(subchain, jnp.array(0.0), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("is_field", "rho", "width"), [(False, 0.0, 4), (True, 0.6, 3)])
def test_the_kernel_is_exact_around_a_poor_emulator(is_field, rho, width):
    assert check(Path(poor_subchain(is_field), jnp.array(rho), width)) < 5


@pytest.mark.slow
@pytest.mark.parametrize("twin", [Uncentred, Undivided])
def test_its_wrong_twins_are_not(twin):
    with pytest.raises(AssertionError, match="changes the distribution"):
        check(twin(poor_subchain(True), jnp.array(0.6), 6))


@pytest.mark.slow
def test_trajectories_on_the_emulators_surface_need_their_second_test():
    assert check(on_surface(OnSurface), 10_000) < 5
    with pytest.raises(AssertionError, match="changes the distribution"):
        check(on_surface(Untested), 10_000)
