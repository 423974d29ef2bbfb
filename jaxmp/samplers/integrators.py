"""Hamiltonian trajectories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.support import trees
from jaxmp.support.trees import LogDensity, Position, Scalar


class PhasePoint(NamedTuple):
    position: Position
    momentum: Position
    logdensity: Scalar
    logdensity_grad: Position


IntegratorStep = Callable[[PhasePoint, Scalar], PhasePoint]
Integrator = Callable[[LogDensity, Callable[[Position], Scalar]], IntegratorStep]


def leapfrog(
    logdensity_fn: LogDensity, kinetic_energy_fn: Callable[[Position], Scalar]
) -> IntegratorStep:
    """Half a kick, a drift, half a kick: one gradient a step."""

    def step(point: PhasePoint, step_size: Scalar) -> PhasePoint:
        momentum = trees.add(point.momentum, point.logdensity_grad, step_size / 2)
        position = trees.add(point.position, jax.grad(kinetic_energy_fn)(momentum), step_size)
        logdensity, grad = jax.value_and_grad(logdensity_fn)(position)
        return PhasePoint(position, trees.add(momentum, grad, step_size / 2), logdensity, grad)

    return step


def trajectory(
    step: IntegratorStep, start: PhasePoint, step_size: Scalar, k: Any, p: int
) -> PhasePoint:
    """The points 0, …, p of a trajectory whose point k is `start`, in the order k, …, p, 0, ….

    One loop of p steps goes forward to point p, and then from `start` again, backward.
    """
    step_size = step_size.astype(trees.dtype(start.position))
    backward = start._replace(momentum=trees.scale(start.momentum, -1))

    def advance(point: PhasePoint, t: Any) -> tuple[PhasePoint, PhasePoint]:
        point = trees.where(t == p - k, backward, point)
        point = trees.cast(PhasePoint(*step(point, step_size)), start)
        return point, point

    steps = jnp.arange(p)
    _, points = jax.lax.scan(advance, start, steps)
    order = jnp.where(steps < p - k, steps, 2 * p - k - 1 - steps)
    return trees.prepend(start, trees.take(points, order))
