"""Stokes flow between a fixed body and a turning unit circle, by the method of Stokeslets.

The velocity is (−∂ψ/∂y, ∂ψ/∂x), where the stream function ψ is biharmonic. With Boggio's Green's
function of the clamped unit disc,

    G(x, y) = a log(a/b) + b − a,    a = |x − y|²,    b = a + (1 − |x|²)(1 − |y|²),

the sum ψ(x) = |x|²/2 + Σⱼ gⱼ·∇ᵧG(x, yⱼ) is a Stokes flow that moves with the circle at unit angular
velocity, whatever the strengths gⱼ. Each term is a point force, a Stokeslet. They are spread along
the body's wall, with the strengths that bring the fluid to rest there.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmp.problems.stokes.linalg import solve_dense

# The radius of a smoothed Stokeslet, in units of spacing/π. Fluid leaks between narrower ones,
# and wider ones blur the wall.
_BLOB_SIZE = 4.0


class Stokeslets(eqx.Module):
    """A flow in the unit disc: rigid rotation, plus point forces."""

    points: Float[Array, "2 n"]
    strengths: Float[Array, "2 n"]

    def stream_function(self, x: Float[Array, "2 ..."]) -> Float[Array, "..."]:
        """ψ at the points x, up to a constant."""
        x1, x2 = x.reshape(2, -1)
        xx = x1**2 + x2**2

        # One force at a time over all points stays in the cache, which a table of pairs does not.
        def add(psi: Array, stokeslet: Array) -> tuple[Array, None]:
            y1, y2, g1, g2 = stokeslet
            gx, gy = g1 * x1 + g2 * x2, g1 * y1 + g2 * y2
            a = (x1 - y1) ** 2 + (x2 - y2) ** 2 + jnp.finfo(x.dtype).eps ** 2
            ratio = a / (a + (1 - xx) * (1 - y1**2 - y2**2))
            return psi + 2 * (jnp.log(ratio) * (gy - gx) + (1 - ratio) * (xx * gy - gx)), None

        psi, _ = lax.scan(add, xx / 2, jnp.concatenate([self.points, self.strengths]).T)
        return psi.reshape(x.shape[1:])


def flow_around(wall: Float[Array, "2 m"], num_stokeslets: int) -> Stokeslets:
    """The flow around the polygon with the vertices `wall`, inside the unit circle."""
    points, chords, spacing = _divide(wall, num_stokeslets)
    gap = 1 - jnp.sqrt(jnp.max(jnp.sum(wall**2, axis=0)))
    blob_radius = jnp.minimum(_BLOB_SIZE * spacing / jnp.pi, gap)

    # A straight row of smoothed forces drags the fluid along it less than the sheet of force that
    # it stands for. Summing the row in closed form gives the shortfall, and adding that to each
    # force's effect on itself removes the error of first order in the spacing.
    t = jnp.pi * blob_radius / spacing
    shortfall = jnp.maximum(4 * jnp.log(2 * jnp.sinh(t)) - 2 * t / jnp.tanh(t), 0)
    normal = jnp.stack([-chords[1], chords[0]]) / spacing
    # A uniform pressure on the wall moves no fluid, so the matrix needs a ridge above rounding.
    ridge = 10 * num_stokeslets * jnp.finfo(wall.dtype).eps

    def block(i: int, j: int) -> Array:
        self_effect = shortfall * normal[i] * normal[j] + ridge * (i == j)
        return _mobility(points, blob_radius, i, j) + jnp.diag(self_effect)

    matrix = jnp.block([[block(0, 0), block(0, 1)], [block(1, 0), block(1, 1)]])
    return Stokeslets(points, solve_dense(matrix, -points.ravel()).reshape(2, -1))


def _divide(wall: Float[Array, "2 m"], count: int) -> tuple[Array, Array, Array]:
    """Cut a closed polygon into arcs of equal length: their middles, chords and length."""
    sides = jnp.roll(wall, -1, axis=1) - wall
    lengths = jnp.linalg.norm(sides, axis=0)[:, None]
    starts, spacing = jnp.cumsum(lengths, axis=0) - lengths, lengths.sum() / count
    marks = spacing / 2 * jnp.arange(2 * count + 1, dtype=wall.dtype)[None]
    travelled = jnp.clip((marks - starts) / lengths, 0, 1)
    points = wall[:, :1] + jnp.matmul(sides, travelled, precision="highest")
    return points[:, 1::2], jnp.diff(points[:, ::2]), spacing


def _mobility(
    points: Float[Array, "2 n"], blob_radius: Array, i: int, j: int
) -> Float[Array, "n n"]:
    """∂²G/∂xᵢ∂yⱼ between all pairs of points, with log a smoothed to log(a + blob_radius²)."""
    x, y = points[:, :, None], points[:, None, :]
    xx, yy = x[0] ** 2 + x[1] ** 2, y[0] ** 2 + y[1] ** 2
    d = x - y
    a = d[0] ** 2 + d[1] ** 2
    b = a + (1 - xx) * (1 - yy)
    smooth = a + blob_radius**2
    core = blob_radius**2 / smooth
    G_a, G_b = jnp.log(smooth / b) - core, 1 - a / b
    G_aa, G_ab, G_bb = (1 + core) / smooth, -1 / b, a / b**2
    a_x, b_x = 2 * d[i], 2 * (yy * x[i] - y[i])
    a_y, b_y = -2 * d[j], 2 * (xx * y[j] - x[j])
    a_xy, b_xy = -2 * (i == j), 4 * x[i] * y[j] - 2 * (i == j)
    first = G_a * a_xy + G_b * b_xy
    return first + G_aa * a_x * a_y + G_ab * (a_x * b_y + b_x * a_y) + G_bb * b_x * b_y
