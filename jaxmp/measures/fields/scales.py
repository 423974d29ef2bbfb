"""Matérn's correlation as a sum of Gaussian ones, each of which is a product over the axes.

It is the mean of exp(−r² / 2s²) for s² / ℓ² ~ Gamma(ν, rate ν), and the trapezoid rule in log s²
converges geometrically. The widths s are fixed by the grid, so ℓ sets only the weights: nothing
here depends on it, and no ℓ can make a spectrum negative.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

_RANGE = 5.8  # widths at which a Gaussian correlation is below 5e-8
_WIDEST = 3000  # in sides of the box: a wider correlation is constant to 2e-7


class Band(NamedTuple):
    """Wide components of about the same rank."""

    components: slice
    factors: tuple[np.ndarray, ...]  # for each axis: (component, node, rank)


class Scales(NamedTuple):
    """Component c has the lumped weight of all the widths whose `component` is c."""

    unit: float
    log_squares: np.ndarray  # log (s / unit)²
    component: np.ndarray
    log_variances: np.ndarray  # of each width's images on a periodic grid, or zeros
    spectra: tuple[np.ndarray, ...]  # for each axis: (narrow component, frequency of the torus)
    cosine_spectra: tuple[np.ndarray, ...]  # for each axis: (component, frequency of the grid)
    bands: tuple[Band, ...]
    bases: tuple[np.ndarray, ...]  # for each axis: (cell, node)


@functools.lru_cache(maxsize=8)
def scales(
    shape: tuple[int, ...], extent: tuple[float, ...], smoothness: float, periodic: bool
) -> Scales:
    """Narrow components die out within the padding of a torus. Wide ones have a low rank."""
    from scipy import fft

    spacings, step = np.divide(extent, shape), 2 * math.pi / (8 + 5.5 * math.sqrt(smoothness))
    is_large = len(shape) > 1 and math.prod(shape) > 2 ** (5 * len(shape) + 2)
    padding = math.prod(extent) ** (1 / len(shape)) * (0.5 if is_large else 1)
    split = 2 * math.log(padding / _RANGE)

    def steps_to(width: float) -> int:
        return math.ceil((2 * math.log(width) - split) / step)

    # Components past the first look like white noise on the grid, and past the last constant.
    first = min(steps_to(spacings.min() / _RANGE) - 1, 0)
    last = steps_to((1.5 if periodic else _WIDEST) * max(extent))
    steps = np.arange(first - math.ceil((3 + 18 / smoothness) / step), last + math.ceil(30 / step))
    component = np.clip(steps, first, last) - first
    widths = np.exp(0.5 * (split + step * np.arange(first, last + 1)))
    axes = list(zip(shape, spacings, strict=True))
    if periodic:
        spectra = [_spectrum(widths / h, 2 * math.pi * np.fft.fftfreq(n)) for n, h in axes]
        every = np.exp(0.5 * (split + step * steps))
        log_variances = np.log([_spectrum(every / x, np.zeros(1))[:, 0] for x in extent]).sum(0)
        spectra = [each / each.mean(axis=1, keepdims=True) for each in spectra]
        return Scales(
            padding / _RANGE, step * steps, component, log_variances, tuple(spectra), (), (), ()
        )
    torus = [fft.next_fast_len(n - 1 + math.ceil(padding / h - 1e-9), real=True) for n, h in axes]
    spectra = [
        _spectrum(widths[: 1 - first] / h, 2 * math.pi * np.fft.fftfreq(m))
        for m, h in zip(torus, spacings, strict=True)
    ]
    cosines = [np.minimum(_spectrum(widths / h, math.pi * np.arange(n) / n), n) for n, h in axes]
    nodes, bases = zip(*(_interpolation(n, h, widths[1 - first]) for n, h in axes), strict=True)
    bands = _bands(nodes, widths, 1 - first)
    zeros = np.zeros(len(steps))
    return Scales(
        padding / _RANGE,
        step * steps,
        component,
        zeros,
        tuple(spectra),
        tuple(cosines),
        bands,
        bases,
    )


def _spectrum(widths: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Σₖ exp(−k² / 2s²) cos kω over the integers, by whichever of it and its dual is short."""
    s, w = widths[:, None], frequencies
    direct = sum(np.exp(-0.5 * (k / s) ** 2) * np.cos(k * w) for k in range(-4, 5))
    dual = sum(np.exp(-0.5 * (s * (w + 2 * math.pi * k)) ** 2) for k in range(-2, 3))
    return np.where(s < 0.5, direct, math.sqrt(2 * math.pi) * s * dual)


def _interpolation(n: int, spacing: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes that resolve this width, and the matrix from values there to the cells."""
    half = (n - 1) * spacing / 2
    count = math.ceil(6 * half / width + 8)
    if n <= count:
        return spacing * np.arange(n), np.eye(n)
    nodes, vander = np.polynomial.chebyshev.chebpts1(count), np.polynomial.chebyshev.chebvander
    at_cells = vander(np.linspace(-1, 1, n), count - 1)
    return half * nodes, at_cells @ np.linalg.inv(vander(nodes, count - 1))


def _bands(nodes: tuple[np.ndarray, ...], widths: np.ndarray, start: int) -> tuple[Band, ...]:
    """Low-rank roots of the wide components. A new band begins where the rank has halved."""
    roots, ranks = [], []
    for x in nodes:
        values, vectors = np.linalg.eigh(
            np.exp(-0.5 * ((x[:, None] - x) / widths[:, None, None])[start:] ** 2)
        )
        vectors *= np.where(vectors[:, :1] < 0, -1, 1)  # LAPACK's signs vary between machines
        roots.append((vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1])
        ranks.append((values > 5e-8 * math.sqrt(len(x))).sum(axis=1))
    largest, bands, begin = np.max(ranks, axis=0), [], 0
    while begin < len(largest):
        end = begin + int(np.sum(largest[begin:] > largest[begin] / 2))
        end = len(largest) if largest[begin] <= 4 else end
        factors = (r[begin:end, :, : k[begin]] for r, k in zip(roots, ranks, strict=True))
        bands.append(Band(slice(start + begin, start + end), tuple(factors)))
        begin = end
    return tuple(bands)
