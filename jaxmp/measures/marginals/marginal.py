"""An array of independent coordinates, each with a tabulated law."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmp.measures.marginals.table import Laws, Table, tabulate
from jaxmp.support import checks
from jaxmp.support.trees import Scalar


class Marginals(eqx.Module):
    """loc + scale · T(z), coordinate by coordinate, and always strictly inside the support."""

    # A table's far ends may move with SciPy's version, so a checkpoint knows it by its landmarks.
    table: Table = eqx.field(metadata={"changes_chain": False})
    law: Int[Array, "..."] | None  # each coordinate's row of the table, if there are several
    landmarks: Float[Array, "laws 5"]
    loc: Array
    scale: Array
    lower: Array = eqx.field(metadata={"changes_chain": False})
    upper: Array = eqx.field(metadata={"changes_chain": False})
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, name: str, laws: Laws, law: np.ndarray, loc: Any = 0.0, scale: Any = 1.0
    ) -> None:
        dtype = jax.dtypes.canonicalize_dtype(float)
        self.shape = np.broadcast_shapes(law.shape, np.shape(loc), np.shape(scale))
        self.table = tabulate(name, laws, dtype)
        law = law if len(laws.lower) > 1 else np.zeros((), int)
        self.law = jnp.asarray(law.astype(np.int32)) if law.ndim else None
        with np.errstate(all="ignore"):
            landmarks = np.arcsinh(np.nan_to_num(laws.at(np.arange(-2.0, 3))[0]))
            ends = [
                _inside(loc, scale, bound[law, 0], sign, dtype)
                for bound, sign in ((laws.lower, 1), (laws.upper, -1))
            ]
        if not checks.is_traced(ends) and not np.all(ends[0] < ends[1]):
            raise ValueError(f"{name} is too narrow for {dtype}: shift it, or enable float64.")
        self.landmarks, self.loc, self.scale, self.lower, self.upper = (
            jnp.asarray(x, dtype) for x in (landmarks, loc, scale, *ends)
        )

    @property
    def white_size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.loc.dtype

    @property
    def is_invertible(self) -> bool:
        return True

    @jax.jit
    def point(self, white: Float[Array, " n"]) -> Array:
        x = self.loc + self.scale * self._quantile(white)[0]
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    @jax.jit
    def whiten(self, x: Array) -> Float[Array, " n"]:
        """NaN outside the support."""
        return jnp.where(self.contains(x), self._deviate(x), jnp.nan).ravel()

    @jax.jit
    def logdensity(self, x: Array) -> Scalar:
        z = self._deviate(x)
        log_slope = self._quantile(z)[1] + jnp.log(self.scale)
        terms = -0.5 * (z**2 + math.log(2 * math.pi)) - log_slope
        return jnp.sum(jnp.where(self.contains(x), terms, -jnp.inf))

    def contains(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper)

    def check_contains(self, name: str, x: Array) -> None:
        arrays = np.broadcast_arrays(*map(np.asarray, (x, self.lower, self.upper)))
        is_outside = (arrays[0] < arrays[1]) | (arrays[0] > arrays[2])
        if is_outside.any():
            value, *ends = (float(each[is_outside][0]) for each in arrays)
            info = np.finfo(self.dtype)
            low, high = (
                0 if abs(end) <= info.tiny else end * np.inf if abs(end) == info.max else end
                for end in ends
            )
            raise ValueError(
                f"{name} is {value:g}, outside its prior's support: give a value strictly "
                f"between {low:g} and {high:g}."
            )

    def _quantile(self, white: Array) -> tuple[Array, Array]:
        return self.table.quantile(0 if self.law is None else self.law, white.reshape(self.shape))

    def _deviate(self, x: Array) -> Array:
        inside = jnp.where(self.contains(x), x, self.point(jnp.zeros(self.shape, self.dtype)))
        standard = (inside - self.loc) / self.scale
        return self.table.deviate(0 if self.law is None else self.law, standard)


def _inside(loc: Any, scale: Any, bound: np.ndarray, sign: int, dtype: Any) -> Any:
    """The number next to a bound, so that log x and log(1 − x) are always finite."""
    xp, info = jnp if checks.is_traced((loc, scale)) else np, np.finfo(dtype)
    end = loc + scale * np.where(np.isfinite(bound), bound, 0)
    end = end + sign * xp.maximum(xp.abs(end) * info.eps, info.tiny)
    return xp.where(np.isfinite(bound), end, -sign * info.max).astype(dtype)
