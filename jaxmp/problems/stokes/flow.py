"""Stokes flow between a fixed body and a turning unit circle, by the method of Stokeslets.

The velocity is (−∂ψ/∂y, ∂ψ/∂x), where the stream function ψ is biharmonic. With Boggio's Green's
function of the clamped unit disc,

    G(x, y) = a log(a/b) + b − a,    a = |x − y|²,    b = a + (1 − |x|²)(1 − |y|²),

the sum ψ(x) = |x|²/2 + Σⱼ gⱼ·∇ᵧG(x, yⱼ) is a Stokes flow that moves with the circle at unit angular
velocity, whatever the strengths gⱼ. Each term is a point force, a Stokeslet. They are spread along
the body's wall, with the strengths that bring the fluid to rest there.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmp.problems.stokes.linalg import solve_dense

# The radius of a smoothed Stokeslet, in units of spacing/π. Fluid leaks between narrower ones,
# and wider ones blur the wall.
_BLOB_SIZE = 4.0
_BLOCK = 8  # Stokeslets whose derivatives are held at once


class Stokeslets(eqx.Module):
    """A flow in the unit disc: rigid rotation, plus point forces."""

    points: Float[Array, "2 n"]
    strengths: Float[Array, "2 n"]

    def stream_function(self, x: Float[Array, "2 ..."]) -> Float[Array, "..."]:
        """ψ at the points x, up to a constant."""
        stokeslets = jnp.concatenate([self.points, self.strengths])
        return _stream_function(x.reshape(2, -1), stokeslets).reshape(x.shape[1:])


def _invariants(x: Array, stokeslet: Array) -> tuple[Array, Array, Array, Array]:
    """The a, b, u and w in g·∇ᵧG = 2 u log(a/b) + 2 w (1 − a/b)."""
    (x1, x2), (y1, y2, g1, g2) = x, stokeslet
    xx, gx, gy = x1**2 + x2**2, g1 * x1 + g2 * x2, g1 * y1 + g2 * y2
    a = (x1 - y1) ** 2 + (x2 - y2) ** 2 + jnp.finfo(x.dtype).eps ** 2
    return a, a + (1 - xx) * (1 - y1**2 - y2**2), gy - gx, xx * gy - gx


@jax.custom_jvp
def _stream_function(x: Float[Array, "2 m"], stokeslets: Float[Array, "4 n"]) -> Array:
    # One force at a time over all points stays in the cache, which a table of pairs does not.
    def add(psi: Array, stokeslet: Array) -> tuple[Array, None]:
        a, b, u, w = _invariants(x, stokeslet)
        return psi + 2 * (jnp.log(a / b) * u + (1 - a / b) * w), None

    return lax.scan(add, (x[0] ** 2 + x[1] ** 2) / 2, stokeslets.T)[0]


@_stream_function.defjvp
def _stream_function_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    """The invariants are linear in (1, x₁, x₂, |x|²), so a gradient's sums are matrix products."""

    def factors(x: Array, stokeslets: Array) -> tuple[Array, Array]:
        y1, y2, g1, g2 = stokeslets
        yy, gy, one = y1**2 + y2**2, g1 * y1 + g2 * y2, jnp.ones_like(y1)
        a, b = [yy, -2 * y1, -2 * y2, one], [one, -2 * y1, -2 * y2, yy]
        rows = jnp.array([a, b, [gy, -g1, -g2, 0 * one], [0 * one, -g1, -g2, gy]])
        monomials = jnp.stack([jnp.ones_like(x[0]), *x, x[0] ** 2 + x[1] ** 2])
        return monomials, jnp.moveaxis(rows, -1, 0).reshape(-1, size, 4, 4)

    x, stokeslets = primals
    size = math.gcd(stokeslets.shape[1], _BLOCK)
    (monomials, rows), (d_monomials, d_rows) = jax.jvp(factors, primals, tangents)

    def add(change: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        a, b, u, w = _invariants(x[:, None], block[0].T[..., None])
        ratio = a / b
        by_a = (u - w * ratio) / a
        slopes = (by_a, -ratio * by_a, jnp.log(ratio), 1 - ratio)
        by_x, by_rest = (
            sum(jnp.matmul(m[:, i].T, slopes[i], precision="highest") for i in range(4))
            for m in block[1:]
        )
        return change + 2 * jnp.sum(by_x * d_monomials + by_rest * monomials, axis=0), None

    blocks = (stokeslets.T.reshape(-1, size, 4), rows, d_rows)
    change, _ = lax.scan(jax.checkpoint(add, prevent_cse=False), d_monomials[3] / 2, blocks)
    return _stream_function(*primals), change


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
    marks, spacing = _along(wall, 2 * count)
    return marks[:, 1::2], jnp.diff(marks[:, ::2]), 2 * spacing


def _sides(wall: Float[Array, "2 m"], count: int) -> tuple[Array, ...]:
    """The sides, their lengths, the distances to their starts, and `count` + 1 even distances."""
    sides = jnp.roll(wall, -1, axis=1) - wall
    lengths = jnp.linalg.norm(sides, axis=0)
    marks = lengths.sum() / count * jnp.arange(count + 1, dtype=wall.dtype)
    return sides, lengths, jnp.cumsum(lengths) - lengths, marks


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _along(wall: Float[Array, "2 m"], count: int) -> tuple[Array, Array]:
    """Points at `count` equal distances around a closed polygon, and that distance."""
    sides, lengths, starts, marks = _sides(wall, count)
    travelled = jnp.clip((marks[None] - starts[:, None]) / lengths[:, None], 0, 1)
    return wall[:, :1] + jnp.matmul(sides, travelled, precision="highest"), marks[1]


@_along.defjvp
def _along_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """A point moves with its own side alone, which spares a gradient the table of all pairs."""

    def on_own_side(wall: Array) -> tuple[Array, Array]:
        sides, lengths, starts, marks = _sides(wall, count)
        i = jnp.maximum(jnp.searchsorted(starts, marks, method="compare_all") - 1, 0)
        return wall[:, i] + sides[:, i] * ((marks - starts[i]) / lengths[i])[None], marks[1]

    return _along(*primals, count), jax.jvp(on_own_side, primals, tangents)[1]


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
