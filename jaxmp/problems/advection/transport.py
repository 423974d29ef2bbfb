"""A Galerkin solver for a scalar carried by a steady flow on the unit torus.

Fields are expanded in cas(2 pi m x) cas(2 pi n y), where cas = cos + sin and m, n run from -K to
K. This basis is real, orthonormal and separable, and a derivative only reverses an axis, since
cas(2 pi m x)' = 2 pi m cas(-2 pi m x). At these sizes, transforms by small matrix products beat
the FFT many times over, provided that the batch is on the last axis.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxmp.problems.advection import chebyshev

# From this size on, one matrix product for each row of modes costs less than a transpose.
WIDE_BATCH = 24

Modes = Float[Array, "m n batch"]
Values = Float[Array, "grid grid batch"]
Velocity = tuple[Values, Values]


class Transport(eqx.Module):
    """The map from a flow's coefficients to the scalar at each time and sensor."""

    kappa: Float[Array, ""]
    times: Float[Array, " times"]
    sensors: Float[Array, "sensors 2"]
    mean: Float[Array, ""]
    initial: Float[Array, "m n"]
    probes: Float[Array, "sensors m n"]
    stream_index: Int[Array, "2 p q"]
    stream_weight: Float[Array, "2 p q"]
    scalar_basis: Float[Array, "grid m"]
    velocity_basis: Float[Array, "grid p"]
    num_coefficients: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        wavevectors: np.ndarray,
        kappa: float,
        scalar_cutoff: int,
        initial_values: np.ndarray,
        sensors: np.ndarray,
        times: np.ndarray,
        max_steps: int,
    ) -> None:
        """`initial_values[i, j]` is the scalar at (i, j) / n, on a grid that resolves it."""
        velocity_cutoff = int(np.abs(wavevectors).max())
        # On this grid the product of a velocity and two scalar modes integrates exactly.
        size = 2 * scalar_cutoff + velocity_cutoff + 1
        analysis = grid_basis(len(initial_values), scalar_cutoff) / len(initial_values)
        along_x, along_y = (basis(x, scalar_cutoff) for x in sensors.T)
        index, weight = _stream_table(wavevectors, velocity_cutoff)

        diffusion = kappa * (2 * np.pi * scalar_cutoff) ** 2 / 2 * times.max()
        if diffusion >= chebyshev.STEP_REACH * max_steps:
            needed = int(2 * diffusion / chebyshev.STEP_REACH)
            raise ValueError(f"kappa = {kappa:g} needs more steps: raise max_steps to {needed}.")

        self.kappa = jnp.asarray(kappa, float)
        self.times = jnp.asarray(times, float)
        self.sensors = jnp.asarray(sensors, float)
        self.mean = jnp.asarray(initial_values.mean(), float)
        self.initial = jnp.asarray(_disc(scalar_cutoff) * (analysis.T @ initial_values @ analysis))
        self.probes = jnp.asarray(along_x[:, :, None] * along_y[:, None, :])
        self.stream_index = jnp.asarray(index)
        self.stream_weight = jnp.asarray(weight)
        self.scalar_basis = jnp.asarray(grid_basis(size, scalar_cutoff))
        self.velocity_basis = jnp.asarray(grid_basis(size, velocity_cutoff))
        self.num_coefficients = 2 * len(wavevectors)
        self.max_steps = max_steps

    @property
    def velocity_cutoff(self) -> int:
        return self.velocity_basis.shape[1] // 2

    def __call__(self, q: Float[Array, " coefficients"]) -> Float[Array, "times sensors"]:
        return self.mean + jax.jit(_observe)(self._checked(q), self)

    def velocity(self, q: Float[Array, " coefficients"], size: int) -> Float[Array, "x y 2"]:
        """The velocity at the points (i, j) / size."""
        stream = self._stream(self._checked(q)[:, None])
        return _on_grid(jnp.concatenate([-_d_dy(stream), _d_dx(stream)], axis=-1), size)

    def vorticity(self, q: Float[Array, " coefficients"], size: int) -> Float[Array, "x y"]:
        """The curl of the velocity at the points (i, j) / size."""
        return _on_grid(_laplacian(self._stream(self._checked(q)[:, None])), size)[..., 0]

    @eqx.filter_jit
    def scalar(
        self, q: Float[Array, " coefficients"], time: Float[Array, ""], size: int
    ) -> Float[Array, "x y"]:
        """The scalar at `time`, at the points (i, j) / size."""
        model = eqx.tree_at(lambda model: model.times, self, time[None].astype(self.times.dtype))
        system, solvable = model._system(model._flow(self._checked(q)[:, None]))
        solution = chebyshev.solve(system)
        values = self.mean + _on_grid(solution.final, size)[..., 0]
        return jnp.where(solvable[0] & solution.converged, values, jnp.nan)

    def _checked(self, q: Array) -> Array:
        q = jnp.asarray(q, self.initial.dtype)
        if q.shape != (self.num_coefficients,):
            raise ValueError(
                f"q has shape {q.shape}; pass one flow of shape ({self.num_coefficients},), "
                "and use jax.vmap for several"
            )
        return q

    def _stream(self, q: Float[Array, "coefficients batch"]) -> Modes:
        """The stream function psi, whose velocity is (-d psi / dy, d psi / dx)."""
        return (self.stream_weight[..., None] * q[self.stream_index]).sum(0)

    def _flow(self, q: Float[Array, "coefficients batch"]) -> Velocity:
        """The velocity on the solver's grid."""
        d_dx, d_dy = _gradient(self.velocity_basis, self._stream(q))
        return -d_dy, d_dx

    def _tendency(self, flow: Velocity, theta: Modes) -> Modes:
        """kappa Laplacian(theta) - flow . grad(theta), projected on the retained modes."""
        d_dx, d_dy = _gradient(self.scalar_basis, theta)
        advection = _to_modes(self.scalar_basis, flow[0] * d_dx + flow[1] * d_dy)
        retained = _disc(len(theta) // 2)[..., None]
        return self.kappa * _laplacian(theta) - jnp.where(retained, advection, 0)

    def _transpose(self, flow: Velocity, theta: Modes, adjoint: Modes) -> tuple[Velocity, Modes]:
        """The gradients of adjoint . tendency, among flows with no divergence and retained modes.

        By parts, advection changes sign. So the adjoint needs only the solver's own transforms.
        """
        matrix, retained = self.scalar_basis, _disc(len(theta) // 2)[..., None]
        d_dx, d_dy = _gradient(matrix, jnp.where(retained, adjoint, 0))
        advection = _to_modes(matrix, flow[0] * d_dx + flow[1] * d_dy)
        values = _to_grid(matrix / len(matrix), matrix / len(matrix), theta)
        return (values * d_dx, values * d_dy), self.kappa * _laplacian(adjoint) + advection

    def _system(self, flow: Velocity) -> tuple[chebyshev.System, Bool[Array, " batch"]]:
        """The equation for a batch of flows, and which of them fit within `max_steps`.

        The others are brought to rest, so that they neither slow nor spoil their neighbours.
        """
        cutoff = len(self.initial) // 2
        damping = self.kappa * (2 * np.pi * cutoff) ** 2
        speed = jnp.sqrt(lax.stop_gradient(flow[0] ** 2 + flow[1] ** 2).max((0, 1)))
        frequency = 2 * np.pi * cutoff * speed
        reach = (damping / 2 + frequency) * self.times.max()
        solvable = (reach <= chebyshev.STEP_REACH * self.max_steps) & (self.times.min() >= 0)
        frequency = jnp.where(solvable, frequency, 0).max()
        system = chebyshev.System(
            apply=self._tendency,
            transpose=self._transpose,
            parameter=tuple(jnp.where(solvable[None, None], part, 0) for part in flow),
            initial=self.initial[..., None] + jnp.zeros_like(speed)[None, None],
            probes=self.probes,
            times=self.times,
            damping=jnp.where(solvable.any(), damping, 0),
            frequency=frequency,
            # No retained mode is narrow enough to sit wholly where the flow is fastest. This
            # share of the bound is a fit to computed spectra, and affects only the cost.
            likely_frequency=frequency * cutoff / (cutoff + 7),
        )
        return system, solvable


def basis(points: np.ndarray, cutoff: int) -> np.ndarray:
    """cas(2 pi m x), with a row for each point x and a column for each m."""
    phase = 2 * np.pi * np.outer(points, _wavenumbers(cutoff))
    return np.cos(phase) + np.sin(phase)


def grid_basis(size: int, cutoff: int) -> np.ndarray:
    """`basis` at the points i / size."""
    return basis(np.arange(size) / size, cutoff)


def _wavenumbers(cutoff: int) -> np.ndarray:
    return np.arange(-cutoff, cutoff + 1)


def _disc(cutoff: int) -> np.ndarray:
    """Where 0 < |(m, n)| <= cutoff. The mean never changes, and is kept apart."""
    squared = np.add.outer(_wavenumbers(cutoff) ** 2, _wavenumbers(cutoff) ** 2)
    return (squared > 0) & (squared <= cutoff**2)


def _stream_table(wavevectors: np.ndarray, cutoff: int) -> tuple[np.ndarray, np.ndarray]:
    """The two entries of q that make up each mode of the stream function, and their weights.

    Wavevector k adds sqrt(2) (a sin 2 pi k.x - b cos 2 pi k.x) / (2 pi |k|), and

        2 sin(u + v) = cas(u) cas(v) - cas(-u) cas(-v),
        2 cos(u + v) = cas(u) cas(-v) + cas(-u) cas(v).
    """
    shape = (2, 2 * cutoff + 1, 2 * cutoff + 1)
    index, weight = np.zeros(shape, np.int32), np.zeros(shape)
    scale = np.sqrt(2) / (4 * np.pi * np.hypot(*wavevectors.T))
    for part, sign_m, sign_n, sign in [
        (0, 1, 1, 1),
        (0, -1, -1, -1),
        (1, 1, -1, -1),
        (1, -1, 1, -1),
    ]:
        m, n = (cutoff + wavevectors * [sign_m, sign_n]).T
        index[part, m, n] = 2 * np.arange(len(wavevectors)) + part
        weight[part, m, n] = sign * scale
    return index, weight


def _angular(modes: Modes) -> np.ndarray:
    return (2 * np.pi * _wavenumbers(len(modes) // 2)).astype(modes.dtype)


def _d_dx(modes: Modes) -> Modes:
    return -_angular(modes)[:, None, None] * modes[::-1]


def _d_dy(modes: Modes) -> Modes:
    return -_angular(modes)[None, :, None] * modes[:, ::-1]


def _laplacian(modes: Modes) -> Modes:
    return -np.add.outer(_angular(modes) ** 2, _angular(modes) ** 2)[..., None] * modes


def _on_grid(modes: Modes, size: int) -> Float[Array, "x y batch"]:
    matrix = jnp.asarray(grid_basis(size, len(modes) // 2), modes.dtype)
    return jnp.einsum("xm,yn,mnb->xyb", matrix, matrix, modes, precision="highest")


def _gradient(matrix: Float[Array, "grid m"], modes: Modes) -> tuple[Values, Values]:
    """Both derivatives on the solver's grid. Folded into the matrices, they cost nothing."""
    slope = matrix[:, ::-1] * _angular(modes)[None]
    return _to_grid(slope, matrix, modes), _to_grid(matrix, slope, modes)


def _to_grid(along_x: Array, along_y: Array, modes: Modes) -> Values:
    """Values on the solver's grid, with x and y in whichever order is faster for the batch."""
    if modes.shape[-1] >= WIDE_BATCH:
        return _first_axis(along_x, _second_axis(along_y, modes))
    return _first_axis(along_y, _first_axis(along_x, modes).swapaxes(0, 1))


def _to_modes(matrix: Float[Array, "grid m"], values: Values) -> Modes:
    """The modes of values laid out as by `_to_grid`."""
    matrix = matrix.T / len(matrix)
    if values.shape[-1] >= WIDE_BATCH:
        return _second_axis(matrix, _first_axis(matrix, values))
    return _first_axis(matrix, _first_axis(matrix, values).swapaxes(0, 1))


def _first_axis(matrix: Array, x: Array) -> Array:
    return jnp.tensordot(matrix, x, 1, precision="highest")


def _second_axis(matrix: Array, x: Array) -> Array:
    return jnp.matmul(jnp.broadcast_to(matrix, (len(x), *matrix.shape)), x, precision="highest")


def _merging_vmaps(solver: Callable[..., Any]) -> Callable[..., Any]:
    """Fold every enclosing `vmap` into the leading axis of `solver(model, *arrays)`.

    Left to itself, `vmap` would lay the batch out badly for the transforms, and mask the whole
    state on each turn of the adaptive loops.
    """
    merged = custom_vmap(solver)

    @merged.def_vmap
    def rule(size: int, batched: list[Any], model: Transport, *arrays: Array) -> tuple[Any, Any]:
        if not any(jax.tree.leaves(batched)):  # as in jax.hessian, which maps only tangents
            out = solver(model, *arrays)
            return out, jax.tree.map(lambda _: False, out)
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            out = jax.vmap(solver, axes)(model, *arrays)
        else:
            full = [
                x if flag else jnp.broadcast_to(x, (size, *x.shape))
                for x, flag in zip(arrays, batched[1:], strict=True)
            ]
            out = merged(model, *(lax.collapse(x, 0, 2) for x in full))
            out = jax.tree.map(lambda x: x.reshape(*full[0].shape[:2], *x.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return merged


def _readings(model: Transport, q: Array, *, keep_series: bool) -> tuple[Array, chebyshev.Solution]:
    system, solvable = model._system(model._flow(q.T))
    solution = chebyshev.solve(system, keep_series=keep_series)
    valid = (solvable & solution.converged)[:, None, None]
    return jnp.where(valid, jnp.moveaxis(solution.readings, -1, 0), jnp.nan), solution


@_merging_vmaps
def _solve(model: Transport, q: Float[Array, "batch coefficients"]) -> Array:
    return _readings(model, q, keep_series=False)[0]


@_merging_vmaps
def _solve_and_keep(model: Transport, q: Array) -> tuple[Array, tuple[Array, ...]]:
    """Also the refinements and the last step's series, each with the batch on its first axis."""
    readings, solution = _readings(model, q, keep_series=True)
    terms, *shared = solution.series  # type: ignore[misc]
    shared[-1] = jnp.where(solution.converged, shared[-1], jnp.nan)  # a failed plan fits no other
    each = (jnp.broadcast_to(x, (len(q), *x.shape)) for x in (solution.refinements, *shared))
    return readings, (jnp.moveaxis(terms, -1, 0), *each)


@_merging_vmaps
def _pull_back(model: Transport, q: Array, cotangent: Array, *kept: Array) -> Array:
    terms, refinements, last, at_times, at_end, plans = kept
    plan = jnp.where(jnp.all(plans == plans[:1]), plans[0], jnp.nan)
    series = chebyshev.Series(jnp.moveaxis(terms, 0, -1), last.min(), at_times[0], at_end[0], plan)
    flow, to_coefficients = jax.vjp(model._flow, q.T)
    system, solvable = model._system(flow)
    cotangent = jnp.moveaxis(cotangent, 0, -1)
    gradient = chebyshev.pull_back(system, refinements.max(), series, cotangent)
    return jnp.where(solvable[:, None], to_coefficients(gradient)[0].T, jnp.nan)


@eqx.filter_custom_vjp
def _observe(q: Array, model: Transport) -> Array:
    return _solve(model, q[None])[0]


@_observe.def_fwd
def _observe_forward(perturbed: bool, q: Array, model: Transport) -> tuple[Array, Any]:
    readings, kept = _solve_and_keep(model, q[None])
    return readings[0], kept


@_observe.def_bwd
def _observe_backward(
    kept: Any, cotangent: Array, perturbed: bool, q: Array, model: Transport
) -> Array:
    return _pull_back(model, q[None], cotangent[None], *kept)[0]
