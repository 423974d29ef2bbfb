"""The map T = F⁻¹ ∘ Φ from N(0, 1) to any continuous law, as a table that JAX can evaluate.

Between nodes, log |T − anchor| is a monotone cubic, where the anchor is the nearer bound of the
support, or with none a point across the median. That is nearly quadratic in every tail, so the
error stays relative next to a bound and under a power law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

REACH = 37  # the last node: Φ(−38) is not a normal float64
BULK = 5  # nodes are refined, and must all be known, within this many deviations
_TOLERANCE = 1e-7  # of an interpolated quantile, in deviations
_COARSEST, _FINEST = 16, 256  # nodes to a deviation


class Laws(NamedTuple):
    """Some univariate laws, one to a row, in NumPy and float64.

    Attributes:
        lower, upper: the bounds of the supports, as columns.
        at: from increasing z, the rows of T(z) and of T′(z); NaN where they are not known.
    """

    lower: np.ndarray
    upper: np.ndarray
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Table(eqx.Module):
    """At the fraction t of a segment, T = x + gap · (exp(at + bt² + ct³) − 1).

    Beyond a law's last segment, the exponent goes on as a straight line.
    """

    segments: Float[Array, "5 laws segments"]  # x, gap, a, b, c
    first: Int[Array, " laws"]
    last: Int[Array, " laws"]
    density: int = eqx.field(static=True)  # segments to a deviation
    origin: int = eqx.field(static=True)  # the segment that starts at z = 0

    def quantile(self, law: Any, z: Array) -> tuple[Array, Array]:
        """T(z) and log T′(z)."""
        place = z * self.density
        start = jnp.floor(lax.stop_gradient(place)) + self.origin
        k = jnp.clip(start, self.first[law], self.last[law]).astype(jnp.int32)
        x, gap, *cubic = self._segment(law, k, z.dtype)
        exponent, slope = _extended(cubic, place - (k - self.origin).astype(z.dtype))
        growth = jnp.expm1(jnp.minimum(exponent, _log_max(z.dtype)))
        log_slope = jnp.log(jnp.abs(gap)) + jnp.log(jnp.abs(slope) * self.density) + exponent
        return x + gap * growth, log_slope

    def deviate(self, law: Any, value: Array) -> Array:
        """The z with T(z) = `value`: bisection for the segment, then Newton's method in it."""

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1] + 1) // 2
            is_below = self._segment(law, middle, value.dtype)[0] <= value
            return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle - 1)

        first, last = (jnp.broadcast_to(x[law], value.shape) for x in (self.first, self.last))
        k = lax.fori_loop(0, self.segments.shape[2].bit_length(), halve, (first, last))[0]
        k = jnp.maximum(k, first)
        x, gap, *cubic = self._segment(law, k, value.dtype)
        wanted = jnp.log1p(jnp.maximum((value - x) / gap, jnp.finfo(value.dtype).epsneg - 1))

        def newton(t: Array) -> Array:
            exponent, slope = _extended(cubic, t)
            return t - (exponent - wanted) / slope

        t = jnp.clip(wanted / sum(cubic), 0, 1)
        t = lax.stop_gradient(lax.fori_loop(0, 8, lambda _, t: jnp.clip(newton(t), 0, 1), t))
        return (newton(newton(t)) + (k - self.origin).astype(t.dtype)) / self.density

    def _segment(self, law: Any, k: Array, dtype: Any) -> list[Array]:
        """Five look-ups of one number, which a CPU vectorises, unlike one look-up of five."""
        place = law * self.segments.shape[2] + k
        options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return [x.ravel().at[place].get(**options).astype(dtype) for x in self.segments]


def _extended(cubic: list[Array], t: Array) -> tuple[Array, Array]:
    """The value and slope of a cubic on [0, 1], and of its tangents outside."""
    (a, b, c), s = cubic, jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
    slope = a + s * (2 * b + 3 * c * s)
    return s * (a + s * (b + c * s)) + slope * (t - s), slope


def _log_max(dtype: Any) -> float:
    return 0.99 * float(np.log(jnp.finfo(dtype).max))


def tabulate(name: str, laws: Laws, dtype: Any) -> Table:
    """The coarsest table that meets the tolerance. A kink in a density takes the finest."""
    density = _COARSEST
    with np.errstate(all="ignore"):
        while True:
            z = np.arange(-REACH * density, REACH * density + 1) / density
            segments, first, last = _segments(laws, z, dtype)
            _check_covers(name, laws, segments, z, first, last)
            if density == _FINEST or _is_accurate(laws, segments, z):
                break
            density *= 4
    low, high = first.min(), last.max() + 1
    return Table(
        jnp.asarray(np.nan_to_num(np.moveaxis(segments[:, low:high], -1, 0)).astype(dtype)),
        jnp.asarray((first - low).astype(np.int32)),
        jnp.asarray((last - low).astype(np.int32)),
        density,
        int(REACH * density - low),
    )


def _segments(laws: Laws, z: np.ndarray, dtype: Any) -> tuple[np.ndarray, ...]:
    """Hermite's cubics, and the ends of each law's central run of sound ones."""
    x, slope = laws.at(z)
    lower, upper, info = laws.lower, laws.upper, np.finfo(dtype)
    left, median, right = (x[:, np.searchsorted(z, each), None] for each in (-1, 0, 1))
    anchor = np.where(x - lower < upper - x, lower, upper)
    anchor = np.where(np.isfinite(anchor), anchor, np.where(x < median, right, left))[:, :-1]
    gap, next_gap = x[:, :-1] - anchor, x[:, 1:] - anchor
    rise = np.log1p(np.diff(x) / gap)
    # Slopes of at most three times the secant's keep a cubic monotone (Fritsch and Carlson, 1980).
    start, end = (
        rise * np.clip(np.nan_to_num(each * (z[1] - z[0]) / rise, nan=1.0), 0.01, 2.9)
        for each in (slope[:, :-1] / gap, slope[:, 1:] / next_gap)
    )
    cubic = [start, 3 * rise - 2 * start - end, start + end - 2 * rise]
    is_sound = (np.diff(x) > 0) & (np.abs(rise) < _log_max(dtype))
    for each in (np.abs(gap), np.abs(next_gap)):
        is_sound &= (each > np.maximum(info.tiny, 1e-13 * np.abs(anchor))) & (each < info.max / 4)
    index = np.arange(is_sound.shape[1])
    middle = np.where(is_sound, np.abs(z[:-1]), np.inf).argmin(axis=1)[:, None]
    first = np.where(~is_sound & (index <= middle), index, -1).max(axis=1) + 1
    last = np.where(~is_sound & (index >= middle), index, len(index)).min(axis=1) - 1
    is_kept = (index >= first[:, None]) & (index <= last[:, None])
    segments = np.stack([x[:, :-1], gap, *cubic], axis=-1)
    return np.where(is_kept[..., None], segments, np.nan), first, last


def _check_covers(
    name: str, laws: Laws, segments: np.ndarray, z: np.ndarray, first: np.ndarray, last: np.ndarray
) -> None:
    """A table may end within the bulk only where its law has all but reached a bound."""
    if np.any(first > last):
        raise ValueError(
            f"{name} has no quantiles that this precision can hold: check its parameters, "
            "rescale it, or enable float64."
        )
    rows = np.arange(len(segments))
    (low, low_gap), (high, high_gap) = (segments[rows, k, :2].T for k in (first, last))
    high = high + high_gap * np.expm1(segments[rows, last, 2:].sum(axis=1))
    for end, x, bound in ((-z[first], low, laws.lower), (z[last + 1], high, laws.upper)):
        is_at_bound = np.abs(x - bound[:, 0]) < np.maximum(1e-6 * (high - low), 1e-11 * np.abs(x))
        is_short = (end < BULK) & ~is_at_bound & (np.abs(x) < 1e25)
        if is_short.any():
            raise ValueError(
                f"{name} has no finite, increasing quantiles beyond {x[is_short][0]:g}: check its "
                "parameters, or build it from a simpler distribution with Prior.map."
            )


def _is_accurate(laws: Laws, segments: np.ndarray, z: np.ndarray) -> bool:
    middles = (z[:-1] + z[1:]) / 2
    in_bulk = np.abs(middles) < BULK
    exact, slope = laws.at(middles[in_bulk])
    x, gap, a, b, c = np.moveaxis(segments[:, in_bulk], -1, 0)
    error = np.abs(x + gap * np.expm1(a / 2 + b / 4 + c / 8) - exact)
    return not np.any(error > _TOLERANCE * slope + 1e-14 * np.abs(exact))
