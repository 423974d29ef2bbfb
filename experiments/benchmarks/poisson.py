"""A batch of Poisson solves against SciPy's banded Cholesky, which cannot use a second core."""

import jax
import numpy as np

import jaxmp
from experiments.helpers.measure import Row, side_by_side
from experiments.helpers.poisson_banded import banded_solver

BATCH, CALLS = 16, 20


def run() -> list[Row]:
    banded = banded_solver()
    positions = np.random.default_rng(0).normal(0, 2, (BATCH, 64)).astype(np.float32)
    thetas = np.exp(positions.astype(float))
    exact = np.array([banded(theta) for theta in thetas])

    def batched(x64: bool, gradient: bool = False) -> tuple:
        """The batches follow one another in a compiled loop, as a sampler's do."""
        with jax.enable_x64(x64):
            problem = jaxmp.problems.poisson()
            q = jax.numpy.asarray(CALLS * [positions], float)
        batch = jax.vmap(jax.grad(problem.loglikelihood) if gradient else problem.forward)
        loop = jax.jit(lambda q: jax.lax.map(batch, q))

        def calls() -> np.ndarray:
            with jax.enable_x64(x64):
                return np.asarray(loop(q))

        return calls, BATCH * CALLS

    variants = {
        "SciPy, float64": (lambda: np.array([banded(x) for x in CALLS * [*thetas]]), BATCH * CALLS),
        "jaxmp, float64": batched(True),
        "jaxmp, float32": batched(False),
        "jaxmp, float32, with the gradient": batched(False, gradient=True),
    }
    rows = side_by_side(f"Poisson solve, in a batch of {BATCH}", variants, repeats=9)
    for row in rows[1:3]:
        row["relative error"] = np.abs(variants[row["variant"]][0]() / exact - 1).max()
    return rows
