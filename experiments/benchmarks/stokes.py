"""Time one Stokes solve: jaxmp inside an mpCN step, against scikit-fem at the same tolerance.

Run `python -m experiments.benchmarks.stokes` from the checkout.
"""

import dataclasses
import json
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import skfem

import jaxmp
from experiments.helpers import stokes_fem
from jaxmp.problems.stokes.problem import StokesShape, stokes_shape

REFERENCE = Path(__file__).parents[2] / "tests" / "problems" / "stokes_shape.json"
NUM_PROPOSALS, NUM_STEPS, NUM_REPEATS = 8, 25, 7
# Angles and layers. From a sweep over sizes, gradings, triangles and quadrilaterals, these are the
# cheapest meshes whose errors are within the tolerance of 0.002, and as small as jaxmp's.
MESHES = [(128, 3), (160, 4)]


def fitted_fem(num_angles: int, num_layers: int) -> Callable[[np.ndarray], np.ndarray]:
    """scikit-fem on one mesh topology that moves with the shape, which spares the meshing."""
    angles = np.linspace(0, 2 * np.pi, num_angles, endpoint=False)
    s = np.linspace(0, 1, num_layers + 1)[:, None] ** 1.5
    node = np.arange(s.size * num_angles).reshape(s.size, num_angles)
    ahead = np.roll(node, -1, axis=1)
    cells = np.stack([node[:-1], node[1:], ahead[1:], ahead[:-1]]).reshape(4, -1)

    def points(q: np.ndarray) -> np.ndarray:
        r = (1 - s) * stokes_fem.radius(q, angles) + s * stokes_fem.OUTER_RADIUS
        return np.stack([r * np.cos(angles), r * np.sin(angles)]).reshape(2, -1)

    template = skfem.MeshQuad(points(np.zeros(2)), cells)
    return lambda q: stokes_fem.quadrant_variance(dataclasses.replace(template, doflocs=points(q)))


def mpcn_steps(problem: StokesShape) -> Callable[[], object]:
    """A call that takes NUM_STEPS compiled steps of mpCN."""
    sampler = jaxmp.mpcn(
        problem.loglikelihood, problem.prior, num_proposals=NUM_PROPOSALS, rho=0.917
    )
    start = sampler.init(problem.prior.sample(jax.random.key(0)))
    keys = jax.random.split(jax.random.key(1), NUM_STEPS)

    @eqx.filter_jit
    def chain(sampler: Any, state: Any) -> Any:
        return jax.lax.scan(lambda state, key: sampler.step(key, state), state, keys)[0]

    return lambda: jax.block_until_ready(chain(sampler, start))


def run() -> list[dict]:
    """Seconds per solve over repeats, and the largest error on the reference shapes."""
    cases = json.loads(REFERENCE.read_text())["cases"]
    shapes, expected = (np.array([case[name] for case in cases]) for name in ("q", "forward"))

    def row(variant: str, forward: Callable, work: Callable[[], object], solves: int) -> dict:
        error = np.abs(np.array([forward(q) for q in shapes]) - expected).max()
        work()
        seconds = [t / solves for t in timeit.repeat(work, number=1, repeat=NUM_REPEATS)]
        return {
            "case": "Stokes solve",
            "variant": variant,
            "seconds": seconds,
            "error": float(error),
        }

    def fem_row(num_angles: int, num_layers: int) -> dict:
        forward = fitted_fem(num_angles, num_layers)
        variant = f"scikit-fem, {num_angles} × {num_layers} cells"
        return row(variant, forward, lambda: [forward(q) for q in shapes], len(shapes))

    problem = stokes_shape()
    ours = row("jaxmp", problem.forward, mpcn_steps(problem), NUM_STEPS * NUM_PROPOSALS)
    return [ours, *(fem_row(*mesh) for mesh in MESHES)]


if __name__ == "__main__":
    for result in run():
        milliseconds = 1e3 * np.median(result["seconds"])
        print(f"{result['variant']:28}{milliseconds:7.2f} ms   error {result['error']:.4f}")
