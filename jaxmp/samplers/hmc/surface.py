"""The surface on which a model and its noise explain the data exactly, and motion along it.

Let z be the prior's white noise, r(z) the misfit in standard deviations of the noise, and J its
Jacobian. The posterior is the law of z on the surface of the points x = (z, e) with r(z) + e = 0,
under the density exp(peak(z) − ½ ‖x‖²) / √det(I + JᵀJ). There, both z and e are of size 1 however
small the noise (Au, Graham and Thiery 2023). `peak` varies only if the noise is unknown.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.support import host, trees
from jaxmp.support.trees import Scalar

_MOST_RUNS = 20  # of one solve. Broyden's method takes about eight, or does not arrive
_LONGEST = 10.0  # a correction that is so many deviations long has lost the surface
_SLACK = 10  # in tolerances, by which two solves may miss the point that they should regain


class Derivatives(NamedTuple):
    """How a model can be differentiated."""

    is_forward: bool
    has_second: bool

    def jacobian(self, fn: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
        """With the value."""
        mode = jax.jacfwd if self.is_forward else jax.jacrev
        return mode(lambda z: (fn(z),) * 2, has_aux=True)(z)


class Frame(NamedTuple):
    """A point of the surface. `basis` spans its tangent space or its normal one: the smaller."""

    z: Float[Array, " d"]
    e: Float[Array, " n"]
    basis: Float[Array, "d+n k"]
    potential: Scalar
    force: Float[Array, " d+n"]
    loglikelihood: Scalar

    @property
    def x(self) -> Array:
        return jnp.concatenate([self.z, self.e])

    def along(self, v: Array) -> Array:
        """The tangent part of a vector."""
        spanned = self.basis @ (v @ self.basis)
        return spanned if self.z.size <= self.e.size else v - spanned


class Solution(NamedTuple):
    """`has_failed` says that the model was not finite where the solve began."""

    x: Array
    is_found: Bool[Array, ""]
    has_failed: Bool[Array, ""]
    num_runs: Int[Array, ""]


class Surface(eqx.Module):
    """That of a likelihood to the power `beta`, which inflates the noise.

    Attributes:
        misfit: with `residuals`, `whiten` and `peak`, as a `Misfit` has them.
        tolerance: on each entry of r + e.
    """

    misfit: Any
    prior: WhiteNoiseMap
    beta: Scalar
    tolerance: Scalar
    derivatives: Derivatives = eqx.field(static=True)

    def peak(self, z: Array) -> Scalar:
        return jnp.asarray(self.misfit.peak(self.prior.point(z)), z.dtype)

    def _residuals(self, z: Array) -> Array:
        return self.misfit.residuals(self.prior.point(z))

    def _whiten(self, z: Array, residuals: Array) -> Array:
        return self.misfit.whiten(self.prior.point(z), residuals).astype(z.dtype)

    def _tempered(self, values: Array, power: float = 0.5) -> Array:
        return jnp.where(self.beta > 0, self.beta**power * values, 0)

    def frame(self, z: Array) -> Frame:
        """Any force that depends on the point alone is exact.

        So with no second derivatives, the determinant's force is that of the linearised model.
        """
        residuals: Callable[[Array], Array] = self._residuals
        jacobian, d = self.derivatives.jacobian, z.size
        if not self.derivatives.has_second:
            slopes, value = jacobian(residuals, z)
            residuals = lambda y: value + slopes @ (y - z)  # noqa: E731

        def linearised(z: Array) -> tuple[tuple[Array, Scalar], Array]:
            slopes, r = jacobian(lambda y: self._whiten(y, residuals(y)), z)
            return (slopes, self.peak(z)), r

        found: Any = jax.vjp(linearised, z, has_aux=True)
        (slopes, peak), pullback, r = found
        slopes, e, one = self._tempered(slopes), -self._tempered(r), jnp.eye(min(d, r.size))
        sign, rows = (-1, [one, -slopes]) if d <= r.size else (1, [slopes.T, one])
        # By QR, since I + JᵀJ would square the condition number. `dual` is J (I + JᵀJ)⁻¹.
        basis, root = jnp.linalg.qr(jnp.vstack(rows, dtype=z.dtype))
        dual = sign * basis[d:] @ basis[:d].T
        (pull,) = pullback((-self._tempered(dual), self.beta))
        force = jnp.concatenate([jnp.where(jnp.isfinite(pull), pull, 0) - z, -e])
        potential = (z @ z + e @ e) / 2 - self._tempered(peak, 1) + self.log_volume(root)
        return Frame(z, e, basis, potential, force, peak - r @ r / 2)

    def log_volume(self, root: Array) -> Scalar:
        """½ log det(I + JᵀJ), from its triangular root."""
        return jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))

    def land(self, x: Array, frame: Frame, is_wanted: Array) -> Solution:
        """From x onto the surface along the frame's normals, by Broyden's (1965) good method.

        Newton's step under the frame's own Jacobian is corrected by the matrix I + UᵀV.
        """
        d = frame.z.size

        def goes_on(loop: tuple) -> Array:
            _, step, _, _, gap, count = loop
            is_near = step @ step < _LONGEST**2 * x.size
            return is_wanted & (gap > self.tolerance) & is_near & (count < _MOST_RUNS)

        def iterate(loop: tuple) -> tuple:
            x, last, u, v, _, count = loop
            with host.only_where(goes_on(loop)):
                gaps = self._tempered(self._whiten(x[:d], self._residuals(x[:d]))) + x[d:]
            shift = jnp.pad(gaps, (d, 0))
            newton = frame.along(shift) - shift
            step = newton + (v @ newton) @ u
            w = jnp.where(count > 0, last / (last @ (last - step)), 0)
            w = jnp.where(jnp.isfinite(w), w, 0)  # once rounding is all that is left
            u, v = u.at[count].set(step), v.at[count].set(w + (u @ w) @ v)
            step *= 1 + w @ step
            return x + step, step, u, v, jnp.abs(gaps).max(), count + 1

        empty = jnp.zeros((_MOST_RUNS, x.size), x.dtype)
        start = x, empty[0], empty, empty, jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        x, *_, gap, count = jax.lax.while_loop(goes_on, iterate, start)
        return Solution(x, gap <= self.tolerance, (count == 1) & ~jnp.isfinite(gap), count)

    def rattle(self, old: Frame, v: Array, size: Scalar) -> tuple[Frame, Array, Solution]:
        """A leapfrog step along the surface (Andersen 1983), with its frame and velocity.

        It is found only if the same solver can undo it (Lelièvre, Rousset and Stoltz 2019).
        """
        forth = self.land(old.x + size * old.along(v + size / 2 * old.force), old, jnp.bool(True))
        new = self.frame(trees.where(forth.is_found, forth.x[: old.z.size], old.z))
        v = new.along(new.x - old.x) / size
        back = self.land(new.x - size * v, new, forth.is_found)
        is_found = forth.is_found & jnp.isfinite(new.potential) & self.regains(back, old)
        outcome = Solution(new.x, is_found, forth.has_failed, forth.num_runs + back.num_runs)
        return new, new.along(v + size / 2 * new.force), outcome

    def regains(self, back: Solution, old: Frame) -> Array:
        return back.is_found & (jnp.abs(back.x - old.x).max() < _SLACK * self.tolerance)
