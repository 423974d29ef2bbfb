"""The bulk effective sample size and R-hat of Vehtari et al. (2021), for draws (..., chain, draw).

They are ArviZ's figures. It takes seconds to import, which is longer than many a run samples.
"""

import functools
from typing import Any

import numpy as np


def ess(x: np.ndarray) -> Any:
    return _ess(_normal_scores(_halves(x)))


def ess_and_r_hat(x: np.ndarray) -> tuple[Any, Any]:
    """R-hat is the worse of that of the draws and that of their distances from the median."""
    x = _halves(x)
    z = _normal_scores(np.stack([x, np.abs(x - np.median(x, axis=(-2, -1), keepdims=True))]))
    within, pooled = _variances(z)
    return _ess(z[0]), np.fmax(*np.sqrt(pooled / within))


def _ess(z: np.ndarray) -> Any:
    """The autocorrelations are summed in pairs while those are positive and fall (Geyer 1992)."""
    chains, n = z.shape[-2:]
    power = np.abs(np.fft.rfft(z - z.mean(axis=-1, keepdims=True), 2 * n)) ** 2
    covariances = np.fft.irfft(power.mean(axis=-2))[..., : 2 * max((n - 1) // 2, 1)] / n
    within, pooled = (x[..., None] for x in _variances(z))
    correlations = 1 - (within - covariances) / pooled
    correlations[..., 0] = 1
    even, pairs = correlations[..., ::2], correlations[..., ::2] + correlations[..., 1::2]
    places = np.arange(pairs.shape[-1])
    end = np.argmax((pairs <= 0) | (places == places[-1]), axis=-1, keepdims=True)
    last = np.sum(np.where(pairs >= 0, even, np.maximum(even, 0)), axis=-1, where=places == end)
    time = 2 * np.minimum.accumulate(pairs, axis=-1).sum(axis=-1, where=places < end) - 1 + last
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[-1] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=-2)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Blom's, with equal values at their mean rank."""
    rows = x.reshape(-1, x.shape[-2] * x.shape[-1])
    order = np.argsort(rows) + rows.shape[1] * np.arange(len(rows))[:, None]
    ordered, scores = rows.ravel()[order], np.empty(x.size)
    firsts = np.flatnonzero(np.c_[np.ones(len(rows), bool), ordered[:, 1:] != ordered[:, :-1]])
    counts = np.diff(firsts, append=x.size)
    twice = 2 * (firsts % rows.shape[1]) + counts + 1
    scores[order.ravel()] = np.repeat(_scores_by_rank(rows.shape[1])[twice], counts)
    return scores.reshape(x.shape)


@functools.lru_cache(1)
def _scores_by_rank(count: int) -> np.ndarray:
    """At twice the rank."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _variances(z: np.ndarray) -> tuple[Any, Any]:
    """Within chains, and with that between them."""
    n, spread = z.shape[-1], z.var(axis=-1).mean(axis=-1)
    return spread * n / (n - 1), spread + z.mean(axis=-1).var(axis=-1, ddof=1)
