"""Models whose callbacks only report errors: in `sample`, and in the user's own scan."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

import jaxmp
from experiments.helpers.measure import Row, own_scan, sample, side_by_side

TIMES = jnp.linspace(0.5, 4.0, 8)


def oscillator(q: jax.Array) -> jax.Array:
    def field(t: jax.Array, y: jax.Array, _: None) -> jax.Array:
        return jnp.array([y[1], -jnp.exp(q[0]) * y[0] - jnp.exp(q[1]) * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        4.0,
        0.1,
        jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-4, 1e-6),
    )
    return solution.ys[:, 0]


def checked(q: jax.Array) -> jax.Array:
    return jnp.cos(TIMES * eqx.error_if(q, jnp.abs(q).max() > 100, "out of range")[0])


def run() -> list[Row]:
    """Each call of `sample` traces the model again, to notice edits. That is timed apart too."""
    rows, start = [], jnp.zeros(2)
    for case, forward, n in (("Diffrax", oscillator, 100_000), ("error_if", checked, 500_000)):
        problem = jaxmp.InverseProblem(forward, jaxmp.Gaussian(start, 0.5), forward(start), 0.1)
        sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=8)
        variants = {
            "lax.scan": own_scan(sampler, start, n),
            "sample": sample(sampler, start, n),
            "a call of one step": sample(sampler, start, 1),
        }
        scan, whole, fixed = side_by_side(f"{case}, a step of 8 proposals", variants, repeats=3)
        steps = [x - y / n for x, y in zip(whole["seconds"], fixed["seconds"], strict=True)]
        rows += [scan, whole, whole | {"variant": "its steps alone", "seconds": steps}, fixed]
    return rows
