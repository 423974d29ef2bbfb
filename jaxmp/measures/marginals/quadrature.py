"""Quantiles from a log density alone, by quadrature that keeps both tails to relative accuracy."""

from collections.abc import Callable

import numpy as np

from jaxmp.measures.marginals.table import Laws

_CELLS, _SPAN = 8192, 16.0  # the grid reaches sinh(16), or four million, spreads each way


def laws_of(
    logdensity: Callable[[np.ndarray], np.ndarray],
    lower: np.ndarray,
    upper: np.ndarray,
    deciles: np.ndarray,
    tolerance: float,
) -> Laws | None:
    """The laws with these densities, one to a row; None if they do not integrate to 1.

    Rough values of the first, fifth and ninth `deciles` say where to look.
    """
    from scipy import interpolate, special

    with np.errstate(all="ignore"):
        line = _Line(lower, upper)
        low, middle, high = line.of(deciles).T[..., None]
        spread = np.maximum((high - low) / 4, 1e-6 * np.abs(middle))

        def log_mass(v: np.ndarray) -> np.ndarray:
            """The log density of v, where middle + spread · sinh(v) is a place on the line."""
            u = middle + spread * np.sinh(v)
            return line.logdensity(logdensity, u) + np.log(spread * np.cosh(v))

        edges, half = np.linspace(-_SPAN, _SPAN, _CELLS + 1), _SPAN / _CELLS
        nodes, weights = np.polynomial.legendre.leggauss(3)
        inside = (edges[:-1, None] + half * (1 + nodes)).ravel()
        terms = log_mass(inside).reshape(-1, _CELLS, 3) + np.log(half * weights)
        cells = np.logaddexp.reduce(terms, axis=-1)
        below = np.logaddexp.accumulate(cells, axis=1)
        above = np.logaddexp.accumulate(cells[:, ::-1], axis=1)[:, ::-1]
        total = below[:, -1:]
        if not np.all(np.abs(total) < tolerance):
            return None
        below, above = below[:, :-1] - total, above[:, 1:] - total
        deviates = np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
    curves = []
    for z in deviates:
        is_used = (np.abs(z) < 40) & (np.diff(np.maximum(z, -50), prepend=-np.inf) > 1e-9)
        curves.append(interpolate.CubicSpline(z[is_used], edges[1:-1][is_used], extrapolate=False))

    def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, rate = (np.array([curve(z, order) for curve in curves]) for order in (0, 1))
        x, log_slope = line.point(middle + spread * np.sinh(v))
        return x, np.exp(log_slope) * spread * np.cosh(v) * rate

    return Laws(lower, upper, at)


class _Line:
    """Each support stretched over the real line: by a logit, a log or an inverse sinh."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self.kinds = [has_lower & has_upper, has_lower, has_upper]
        width = np.where(self.kinds[0], upper - lower, 1.0)
        # Nearer than this, a point is lost to rounding in its bound.
        low, high = (np.log(np.maximum(1e-10 * np.abs(x) / width, 1e-150)) for x in (lower, upper))
        self.ends = np.where(has_lower, low, -340.0), np.where(has_upper, -high, 340.0)

    def of(self, x: np.ndarray) -> np.ndarray:
        up, down = np.log(x - self.lower), -np.log(self.upper - x)
        return np.clip(np.select(self.kinds, [up + down, up, down], np.arcsinh(x)), *self.ends)

    def point(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point x at u, and log dx/du."""
        a, b = self.lower, self.upper
        gap = (b - a) / (1 + np.exp(np.abs(u)))
        points = [np.where(u < 0, a + gap, b - gap), a + np.exp(u), b - np.exp(-u)]
        slopes = [np.log(gap) - np.log1p(np.exp(-np.abs(u))), u, -u]
        x = np.select(self.kinds, points, np.sinh(u))
        return x, np.select(self.kinds, slopes, np.log(np.cosh(u)))

    def logdensity(self, of_x: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> np.ndarray:
        """The log density of u. Past the ends it is a straight line, as for any power law."""
        low, high = self.ends
        held = np.clip(u, low, high)
        x, log_slope = self.point(np.hstack([low, low + 1, high, high - 1, held]))
        values = of_x(x) + log_slope
        slope = np.where(u < low, values[:, :1] - values[:, 1:2], values[:, 2:3] - values[:, 3:4])
        values = values[:, 4:] + np.where(u == held, 0, slope * np.abs(u - held))
        return np.where(np.isfinite(values), values, -np.inf)
