"""Steady advection and diffusion in an annulus, by finite elements that follow its inner wall.

The annulus is cut into equal sectors. With the wall at radius a(φ) and the outer circle at R, the
coordinate s = (r − a)/(R − a) runs from 0 to 1 across each. The scalar is linear in φ and one
polynomial in s. Integrals use the midpoint rule in φ, which keeps steep walls from stiffening the
elements, and the Lobatto rule in s. Arrays of values at those points are indexed (s, sector).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxmp.problems.stokes.linalg import solve_ring


class Annulus(NamedTuple):
    """The geometry of each sector, at its middle angle."""

    inner_radius: Float[Array, "1 n"]
    slope: Float[Array, "1 n"]
    width: Float[Array, "1 n"]
    direction: Float[Array, "2 1 n"]

    def radius(self, s: Float[Array, "m 1"]) -> Float[Array, "m n"]:
        return self.inner_radius + s * self.width

    def points(self, s: Float[Array, "m 1"]) -> Float[Array, "2 m n"]:
        return self.radius(s)[None] * self.direction


class SectorMesh(eqx.Module):
    """What all shapes share: the angles, the quadrature rule and the shape functions."""

    edge_direction: Float[Array, "2 n"]
    middle_direction: Float[Array, "2 1 n"]
    s: Float[Array, "m 1"]
    weights: Float[Array, "m 1"]
    shape_values: Float[Array, "m unknowns"]
    shape_gradients: Float[Array, "2 m unknowns"]

    def __init__(self, num_angles: int, degree: int) -> None:
        step = 2 * np.pi / num_angles
        edges = step * np.arange(num_angles)
        middles = edges[None] + step / 2
        s, weights = _lobatto(degree)
        # The outermost node has no unknown, since the scalar vanishes there.
        value = np.eye(degree + 1)[:, :-1]
        derivative = _lagrange(s, s, derivative=1)[:, :-1]
        d_ds = np.hstack([derivative, derivative]) / 2
        d_dphi = np.hstack([-value, value]) / step

        self.edge_direction = jnp.asarray(np.stack([np.cos(edges), np.sin(edges)]))
        self.middle_direction = jnp.asarray(np.stack([np.cos(middles), np.sin(middles)]))
        self.s = jnp.asarray(s[:, None])
        self.weights = jnp.asarray(step * weights[:, None])
        self.shape_values = jnp.asarray(np.hstack([value, value]) / 2)
        self.shape_gradients = jnp.asarray(np.stack([d_ds, d_dphi]))

    def fit(self, wall_radius: Float[Array, " n"], outer_radius: Array) -> Annulus:
        """The annulus whose inner wall has these radii at the sectors' edges."""
        start, end = wall_radius[None], jnp.roll(wall_radius, -1)[None]
        middle, slope = (start + end) / 2, (end - start) * len(wall_radius) / (2 * jnp.pi)
        return Annulus(middle, slope, outer_radius - middle, self.middle_direction)

    def areas(self, annulus: Annulus) -> Float[Array, "m n"]:
        """The area that each quadrature point stands for."""
        return self.weights * annulus.radius(self.s) * annulus.width

    def solve(
        self, annulus: Annulus, psi: Float[Array, "m n"], source: Float[Array, "m n"], kappa: Array
    ) -> Float[Array, "m n"]:
        """Solve u·∇θ = κΔθ + source, with an insulated inner wall and θ = 0 on the outer one.

        `psi` is the stream function of u, zero on the inner wall. By parts, ∫v u·∇θ is then
        ∫ψ (v_φ θ_s − v_s θ_φ) ds dφ: advection is the skew part of a diffusion tensor, and
        conserves the scalar exactly however inexact ψ is.
        """
        aspect = annulus.width / annulus.radius(self.s)
        shear = annulus.slope * (1 - self.s) / annulus.width
        ss, sphi, phiphi = 1 / aspect + aspect * shear**2, -aspect * shear, aspect
        tensor = jnp.array([[kappa * ss, kappa * sphi - psi], [kappa * sphi + psi, kappa * phiphi]])
        gradients = self.shape_gradients
        products = jnp.einsum(
            "aqi,bqj,q->ijabq", gradients, gradients, self.weights[:, 0], precision="highest"
        )
        matrices = jnp.einsum("ijabq,abqn->ijn", products, tensor, precision="highest")
        loads = jnp.matmul(self.shape_values.T, self.areas(annulus) * source, precision="highest")
        edges = solve_ring(jnp.concatenate([matrices, loads[:, None]], axis=1))
        return jnp.pad((edges + jnp.roll(edges, -1, axis=1)) / 2, ((0, 1), (0, 0)))

    def interpolate(self, values: Float[Array, "m n"], s: np.ndarray) -> Float[Array, "k n"]:
        """Carry values at the quadrature points to other values of s."""
        nodes, _ = _lobatto(len(values) - 1)
        matrix = jnp.asarray(_lagrange(nodes, s), values.dtype)
        return jnp.matmul(matrix, values, precision="highest")


def _lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss-Lobatto rule on [0, 1]."""
    polynomial = legendre.Legendre.basis(degree, domain=[0, 1])
    nodes = np.concatenate([[0], polynomial.deriv().roots().real, [1]])
    return nodes, 1 / (degree * (degree + 1) * polynomial(nodes) ** 2)


def _lagrange(nodes: np.ndarray, s: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials of nodes in [0, 1], or a derivative of them: one column each."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * s - 1, legendre.legder(coefficients, derivative, scl=2)).T
