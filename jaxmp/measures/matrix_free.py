"""A square root that is a user's linear function."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmp.measures import noise
from jaxmp.measures.roots import Root
from jaxmp.support import checks, precision, trees
from jaxmp.support.trees import Scalar

_MOST_FACTORED = 1024  # rows or columns of a root whose determinant is worked out
_DERIVED = {"changes_chain": False}


class MatrixFree(Root):
    """All of its algebra is on D⁻¹L, with D the rough size of each row, so units do not matter."""

    has_cheap_inverse: ClassVar[bool] = False
    apply: Callable[[PyTree], PyTree]
    noise: trees.Opaque  # shapes only
    rows: Array = eqx.field(metadata=_DERIVED)  # D
    determinant: Scalar | None = eqx.field(metadata=_DERIVED)  # its log; None if it must be given

    def __init__(self, apply: Any, shapes: PyTree, log_det: Any) -> None:
        self.apply, self.noise = apply, trees.Opaque(shapes)
        dtype = trees.dtype(shapes)

        def color(white: Array) -> Array:
            return _color(apply, shapes, white)

        z = jnp.cos(jnp.arange(trees.size(shapes), dtype=dtype))
        self.rows, is_linear = jax.jit(lambda z: _probe(color, z))(z)
        if not checks.is_traced(is_linear) and not is_linear:
            raise ValueError("sqrt_cov must be linear and finite: move any offset into mean.")
        if log_det is not None:
            self.determinant = checks.scalar("log_det", log_det)
        elif max(z.size, self.rows.size) <= _MOST_FACTORED:
            self.determinant = jax.jit(lambda rows: _log_det(color, z.size, rows))(self.rows)
        else:
            varies = checks.is_traced(jax.make_jaxpr(color)(z).consts)
            self.determinant = None if varies else jnp.zeros((), dtype)

    @property
    def size(self) -> int:
        return trees.size(self.noise.value)

    def color(self, white: Array) -> Array:
        return _color(self.apply, self.noise.value, white)

    def whiten(self, x: Array) -> Array:
        """The shortest z with L z = x, by conjugate gradients; NaN if they find none."""
        eps, rows = float(jnp.finfo(x.dtype).eps), self.rows.astype(x.dtype)

        def scaled(z: Array) -> Array:
            return self.color(z) / rows

        _, pull = jax.vjp(scaled, jnp.zeros(self.size, x.dtype))
        white, _ = jax.scipy.sparse.linalg.cg(
            lambda z: pull(scaled(z))[0], pull(x / rows)[0], tol=eps / 10
        )
        solved = jnp.linalg.norm(scaled(white) - x / rows) <= 100 * eps * jnp.linalg.norm(x / rows)
        return jnp.where(solved, white, jnp.nan)

    def log_det(self) -> Scalar:
        if self.determinant is None:
            raise ValueError(
                "This sqrt_cov depends on traced values and is too large to factor, so its density "
                "is unknown: give log_det, or scale the field inside the likelihood."
            )
        return self.determinant


@precision.full()
def _color(apply: Any, shapes: PyTree, white: Array) -> Array:
    return trees.ravel(apply(trees.cast(trees.unravel(white, shapes), shapes))).astype(white.dtype)


def _probe(color: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """The mean size of each row over a few draws, and whether the map looks linear."""
    draw = lambda j: color(noise.normal(jax.random.key(0), j, z.size, z.dtype))  # noqa: E731
    rows = jax.lax.stop_gradient(jnp.abs(jax.lax.map(draw, jnp.arange(32))).mean(axis=0))
    # Powers of 4 round nothing, and leave rows of one size alike.
    median = jnp.nan_to_num(jnp.nanmedian(jnp.where(rows > 0, rows, jnp.nan)), nan=1.0)
    rows = median * 4 ** jnp.round(jnp.log2(jnp.where(rows > 0, rows / median, 1)) / 2)
    once, twice = color(z) / rows, color(-2 * z) / rows
    return rows, jnp.linalg.norm(twice + 2 * once) <= 1e-3 * jnp.linalg.norm(once)


def _log_det(color: Callable[[Array], Array], size: int, rows: Array) -> Scalar:
    """The log of the product of L's singular values, less those that are zero to rounding."""
    with precision.full():
        scaled = jax.vmap(color, out_axes=1)(jnp.eye(size, dtype=rows.dtype)) / rows[:, None]
        u, s, vt = jnp.linalg.svd(jax.lax.stop_gradient(scaled), full_matrices=False)
        counts = s > 10 * jnp.finfo(s.dtype).eps * s[0]
        # uᵀ A v is s again, but has a gradient where singular values repeat.
        values = jnp.where(counts, jnp.sum((u.T @ scaled) * vt, axis=1), 1)
        stretched = jnp.vstack([rows[:, None] / rows.max() * u * counts, jnp.diag(1.0 - counts)])
        stretch = jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(stretched, mode="r")))).sum()
    stretch += counts.sum() * jnp.log(rows.max())
    return jnp.log(values).sum() + jnp.where(
        counts.sum() == rows.size, jnp.log(rows).sum(), stretch
    )
