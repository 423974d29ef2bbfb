"""The worst effective sample size and R-hat among any number of coordinates.

Ranks take milliseconds a coordinate and need the draws. So batch means screen them all, and
ranks have the last word on the few that look worst.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxmp.diagnostics import ranks
from jaxmp.diagnostics.batch_means import Batches, as_numbers
from jaxmp.results import export

_SCREENED, _CONFIRMED = 512, 16  # columns that get a second and a third look
_FEWEST_VALUES = 4000  # of a column are ranked, or ten for each effective sample


class Worst(NamedTuple):
    ess: float
    ess_at: int  # the column
    r_hat: float  # 1 for a single chain, whose drift the ESS shows
    r_hat_at: int


def screen(batches: Batches) -> tuple[np.ndarray, np.ndarray]:
    """Each column's ESS and split R-hat. A constant column has inf and 1."""
    (chains, n, _), centred = batches.means.shape, batches.means - batches.means.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        variance = batches.variance.mean(axis=0) + centred.mean(axis=1).var(axis=0)
        between = (centred**2).mean(axis=(0, 1))
        ess = np.nan_to_num((chains * n - 1) * variance / between, nan=np.inf, posinf=np.inf)
        low = np.argsort(ess)[:_SCREENED]
        ess[low] /= _correlation_time(centred[..., low])
        parts = np.array_split(centred, min(2, n), axis=1)  # a run cut far short has one batch
        halves = np.concatenate([x.mean(axis=1) for x in parts])
        r_hat = np.sqrt(variance / np.maximum(variance - halves.var(axis=0), 0))
    return ess, np.where(np.isnan(r_hat) | (chains == 1), 1, r_hat)


def _correlation_time(x: np.ndarray) -> np.ndarray:
    """1 + 2 Σ correlations, up to the first lag at which chance could give that one."""
    time, counts = np.ones(x.shape[-1]), np.ones(x.shape[-1], bool)
    for lag in range(1, x.shape[1]):
        correlation = (x[:, lag:] * x[:, :-lag]).sum(axis=(0, 1)) / (x**2).sum(axis=(0, 1))
        counts &= correlation > (x.shape[0] * x.shape[1]) ** -0.5
        time += np.where(counts, 2 * correlation, 0)
    return time


def worst(
    batches: Batches,
    draws: PyTree | None,
    needs_look: Callable[[Worst], bool],
    *,
    is_thorough: bool = False,
) -> Worst:
    """The worst of the columns, whose `draws` are ranked if they were stored.

    A thorough look is for a figure that is reported: it reads more columns, and all their draws.
    """
    ess, r_hat = screen(batches)
    count = _SCREENED // 2 if is_thorough else _CONFIRMED
    suspects = {*np.argsort(ess)[:count].tolist(), *np.argsort(-r_hat)[: count // 2].tolist()}
    exact = {}
    if draws is not None and needs_look(_least(ess, r_hat)):
        found = {i: x[1] for i in suspects if (x := column(draws, i)) is not None}
        exact = {i: _by_ranks(x, np.inf if is_thorough else ess[i]) for i, x in found.items()}
    # The least of many noisy estimates is too low by about this factor.
    ess *= 1 + np.sqrt(4 * np.log(ess.size) / batches.means[..., 0].size)
    if exact:
        is_judged = np.isin(np.arange(ess.size), list(suspects))
        ess, r_hat = np.where(is_judged, ess, np.inf), np.where(is_judged, r_hat, 1)
    for i, pair in exact.items():
        ess[i], r_hat[i] = pair
    return _least(ess, r_hat)


def _least(ess: np.ndarray, r_hat: np.ndarray) -> Worst:
    return Worst(float(ess.min()), int(ess.argmin()), float(r_hat.max()), int(r_hat.argmax()))


def _by_ranks(x: np.ndarray, rough_ess: float) -> tuple[float, float]:
    stride = min(x.size / max(_FEWEST_VALUES, 10 * rough_ess), x.shape[1] / 100)
    x = as_numbers(x[:, :: max(1, int(stride))]).astype(float)
    if np.ptp(x) == 0:
        return np.inf, 1.0
    if x.shape[1] < 4 or not np.isfinite(x).all():
        return np.nan, np.inf
    with np.errstate(all="ignore"):
        ess, r_hat = ranks.ess_and_r_hat(x)
    return ess, 1.0 if len(x) == 1 else np.inf if np.isnan(r_hat) else r_hat


def column(draws: PyTree, index: int) -> tuple[str, np.ndarray] | None:
    """The name and the values of a column of arrays shaped (chain, draw, ...)."""
    for name, x in export.named(draws).items():
        if index < (size := int(np.prod(x.shape[2:]))):
            where = [int(i) for i in np.unravel_index(index, x.shape[2:])]
            return name + (str(where) if where else ""), x.reshape(*x.shape[:2], -1)[..., index]
        index -= size
    return None
