"""The shape of a body in a rotating Stokes flow, from how well a scalar mixes around it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxmp.measures.gaussian import Gaussian
from jaxmp.models.data import one_array
from jaxmp.models.inverse import InverseProblem
from jaxmp.problems.stokes.flow import Stokeslets, flow_around
from jaxmp.problems.stokes.scalar import Annulus, SectorMesh
from jaxmp.support import checks
from jaxmp.support.conversion import convertible


class StokesFields(NamedTuple):
    """The solution on a grid whose rows run from the inner wall to the outer one."""

    nodes: Float[Array, "radii angles 2"]
    velocity: Float[Array, "radii angles 2"]
    scalar: Float[Array, "radii angles"]


class Wall(eqx.Module):
    """The inner wall's radius: a Fourier series about a mean, clamped to an interval."""

    mean_radius: Float[Array, ""]
    min_radius: Float[Array, ""]
    max_radius: Float[Array, ""]
    clamp_width: Float[Array, ""]
    modes: Float[Array, "d n"]
    """The Fourier modes at the mesh's angles."""

    @eqx.filter_jit
    def __call__(self, q: Float[Array, "... d"], angles: Array | None = None) -> Array:
        dimension = len(self.modes)
        if q.shape[-1:] != (dimension,):
            raise ValueError(f"q has shape {q.shape}; give {dimension} Fourier coefficients.")
        modes = self.modes
        if angles is not None:
            modes = _fourier_modes(dimension // 2, angles.astype(modes.dtype))
        r = self.mean_radius + jnp.tensordot(q, modes, axes=1, precision="highest")

        low, high, width = self.min_radius, self.max_radius, self.clamp_width
        r = jnp.clip(r, low - width, high + width)
        below, above = jnp.maximum(low + width - r, 0), jnp.maximum(r - high + width, 0)
        return r + (below**2 - above**2) / (4 * width)


class QuadrantVariance(eqx.Module):
    """The forward map: from a shape to each quadrant's share of the scalar's variance."""

    wall: Wall
    mesh: SectorMesh
    outer_radius: Float[Array, ""]
    angular_velocity: Float[Array, ""]
    kappa: Float[Array, ""]
    source_strength: Float[Array, ""]
    source_center: Float[Array, " 2"]
    source_width: Float[Array, ""]
    num_stokeslets: int = eqx.field(static=True)

    @eqx.filter_jit
    def __call__(self, q: Float[Array, " d"]) -> Float[Array, " 4"]:
        annulus, _, scalar = self._solve(q)
        areas = self.mesh.areas(annulus)
        weights = areas / areas.sum()
        variance = weights * (scalar - jnp.sum(weights * scalar)) ** 2
        return variance.sum(axis=0).reshape(4, -1).sum(axis=1)

    @eqx.filter_jit
    def fields(self, q: Float[Array, " d"], num_radii: int) -> StokesFields:
        annulus, flow, scalar = self._solve(q)
        s = np.linspace(0, 1, num_radii)
        nodes = annulus.points(jnp.asarray(s[:, None], scalar.dtype))
        psi_x, psi_y = jax.grad(lambda x: self._stream_function(flow, x).sum())(nodes)
        # On the wall itself, point forces do not resolve the sheet that they stand for.
        velocity = jnp.stack([-psi_y, psi_x], axis=-1).at[0].set(0)
        return StokesFields(jnp.moveaxis(nodes, 0, -1), velocity, self.mesh.interpolate(scalar, s))

    def _solve(self, q: Float[Array, " d"]) -> tuple[Annulus, Stokeslets, Array]:
        q = jnp.asarray(q)
        if q.ndim != 1:
            raise ValueError(f"q has shape {q.shape}; give one position, or use jax.vmap.")
        radius = self.wall(q)
        annulus = self.mesh.fit(radius, self.outer_radius)
        vertices = radius[None] * self.mesh.edge_direction
        flow = flow_around(vertices / self.outer_radius, self.num_stokeslets)

        x = annulus.points(self.mesh.s)
        psi = self._stream_function(flow, x)
        psi = (psi - psi[0].mean()).at[0].set(0)
        distance_squared = jnp.sum((x - self.source_center[:, None, None]) ** 2, axis=0)
        source = self.source_strength * jnp.exp(-distance_squared / self.source_width**2)
        return annulus, flow, self.mesh.solve(annulus, psi, source, self.kappa)

    def _stream_function(self, flow: Stokeslets, x: Float[Array, "2 ..."]) -> Array:
        scale = self.angular_velocity * self.outer_radius**2
        return scale * flow.stream_function(x / self.outer_radius)


class StokesShape(InverseProblem):
    """What `stokes_shape` returns: an inverse problem that also describes its shapes.

    `radius`, `enclosed_area` and `principal_angle` take one position, or an array of them with
    the coefficients on the last axis.
    """

    forward: QuadrantVariance

    def radius(self, q: ArrayLike, angles: ArrayLike) -> Array:
        """The inner wall's radius, with shape `q.shape[:-1] + angles.shape`."""
        return self.forward.wall(jnp.asarray(q), jnp.asarray(angles))

    def enclosed_area(self, q: ArrayLike) -> Array:
        """The area inside the inner wall, ½∫r(φ)² dφ."""
        return jnp.pi * jnp.mean(self.forward.wall(jnp.asarray(q)) ** 2, axis=-1)

    def principal_angle(self, q: ArrayLike) -> Array:
        """The direction in which the body bulges: the argument of ∫r(φ) exp(iφ) dφ, in [−π, π]."""
        wall = self.forward.wall
        moment = jnp.matmul(wall(jnp.asarray(q)), wall.modes[:2].T, precision="highest")
        return jnp.arctan2(moment[..., 1], moment[..., 0])

    def fields(self, q: ArrayLike, *, num_radii: int = 25) -> StokesFields:
        """The nodes, velocity and scalar at `num_radii` evenly spaced points across each sector."""
        num_radii = checks.count("num_radii", num_radii, 2)
        return self.forward.fields(jnp.asarray(q), num_radii)


@convertible
def stokes_shape(
    *,
    data: ArrayLike = (0.4, 0.0, 0.4, 0.0),
    noise_std: ArrayLike = 0.05,
    num_modes: int = 160,
    smoothness: float = 1.0,
    mean_radius: float = 1.0,
    min_radius: float = 0.5,
    max_radius: float = 1.5,
    clamp_width: float = 0.1,
    outer_radius: float = 2.0,
    angular_velocity: float = 10.0,
    kappa: float = 1.0,
    source_strength: float = 4.0,
    source_center: ArrayLike = (1.5, 1.0),
    source_width: float = 10.0,
    num_angles: int = 320,
    radial_degree: int = 6,
    num_stokeslets: int = 96,
) -> StokesShape:
    """The shape estimation problem of section 5.2.3 of the paper, whose values are the defaults.

    A fixed body of radius clamp(mean_radius + Σₖ aₖ cos kφ + bₖ sin kφ) sits inside a turning
    circle, and q = (a₁, b₁, a₂, b₂, ...). The Stokes flow u between them carries a steady scalar,
    u·∇θ = κΔθ + source, which is insulated at the body and zero on the circle. `forward(q)` is the
    integral of (θ − mean θ)² over each quadrant, divided by the area of the whole annulus.

    Args:
        data: The four observations, counter-clockwise from the positive x axis.
        noise_std: The standard deviation of their noise: one number, or four.
        num_modes: The highest wavenumber k. A position has twice as many entries.
        smoothness: The s of the prior, under which aₖ and bₖ have variance k^(−2s − 1).
        mean_radius: The radius before the series is added.
        min_radius: The clamp's lower bound.
        max_radius: The clamp's upper bound.
        clamp_width: The distance from either bound within which the clamp is a parabola.
        outer_radius: The radius of the turning circle.
        angular_velocity: Its rate of turning, counter-clockwise.
        kappa: The scalar's diffusivity.
        source_strength: The source is strength · exp(−|x − center|²/width²).
        source_center: Its centre.
        source_width: Its width.
        num_angles: The sectors of the scalar's mesh: a multiple of 4, and fastest as one of 16.
        radial_degree: The degree of the scalar's polynomial across the annulus.
        num_stokeslets: The point forces along the body that make up the flow.

    Examples:
        >>> problem = jaxmp.problems.stokes_shape()
        >>> problem.forward(problem.prior.sample(jax.random.key(0))).shape
        (4,)
    """
    num_modes = checks.count("num_modes", num_modes, 1)
    num_angles = checks.count("num_angles", num_angles, 8)
    radial_degree = checks.count("radial_degree", radial_degree, 2)
    num_stokeslets = checks.count("num_stokeslets", num_stokeslets, 8)
    if num_angles % 4:
        raise ValueError(f"num_angles is {num_angles}; give a multiple of 4, to fit the quadrants.")
    wall = Wall(
        mean_radius=_constant("mean_radius", mean_radius, positive=True),
        min_radius=_constant("min_radius", min_radius, positive=True),
        max_radius=_constant("max_radius", max_radius, positive=True),
        clamp_width=_constant("clamp_width", clamp_width, positive=True),
        modes=_fourier_modes(num_modes, np.linspace(0, 2 * np.pi, num_angles, endpoint=False)),
    )
    forward = QuadrantVariance(
        wall=wall,
        mesh=SectorMesh(num_angles, radial_degree),
        outer_radius=_constant("outer_radius", outer_radius, positive=True),
        angular_velocity=_constant("angular_velocity", angular_velocity),
        kappa=_constant("kappa", kappa, positive=True),
        source_strength=_constant("source_strength", source_strength),
        source_center=_constant("source_center", source_center, shape=(2,)),
        source_width=_constant("source_width", source_width, positive=True),
        num_stokeslets=num_stokeslets,
    )
    if max_radius <= min_radius:
        raise ValueError(f"max_radius is {max_radius}; give more than min_radius, {min_radius}.")
    if outer_radius <= max_radius:
        raise ValueError(
            f"outer_radius is {outer_radius}; give more than max_radius, {max_radius}."
        )
    if 2 * clamp_width > max_radius - min_radius:
        raise ValueError(f"clamp_width is {clamp_width}; give at most (max_radius − min_radius)/2.")

    wavenumbers = np.repeat(np.arange(1.0, num_modes + 1), 2)
    prior = Gaussian(0.0, wavenumbers ** -(float(_constant("smoothness", smoothness)) + 0.5))
    return StokesShape(forward, prior, one_array(data), noise_std)  # type: ignore[call-arg]


def _fourier_modes(num_modes: int, angles: Array | np.ndarray) -> Float[Array, "d ..."]:
    """cos φ, sin φ, cos 2φ, sin 2φ, ... on a new first axis. NumPy angles keep their precision."""
    xp = angles.__array_namespace__()
    phases = xp.linalg.outer(xp.arange(1, num_modes + 1, dtype=angles.dtype), angles.ravel())
    modes = xp.stack([xp.cos(phases), xp.sin(phases)], axis=1)
    return jnp.asarray(modes.reshape(2 * num_modes, *angles.shape))


def _constant(
    name: str, value: ArrayLike, *, shape: tuple[int, ...] = (), positive: bool = False
) -> Array:
    """A checked argument, as an array of JAX's default float type."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: only data may, so fill or remove them.")
    array = np.asarray(value)
    wanted = f"{shape[0]} finite numbers" if shape else "a finite number"
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; give {wanted}.")
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} is {array.tolist()!r}; give {wanted}.")
    if positive and array <= 0:
        raise ValueError(f"{name} is {array}; give a positive number.")
    return jnp.asarray(array.astype(float))
