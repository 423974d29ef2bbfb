"""The log evidence and the modes' masses, from fresh draws of the mixture or repeats of SMC."""

import math
from typing import NamedTuple

import numpy as np

from jaxmp.fitting.bridge import FEW, by_weights, efficiency
from jaxmp.fitting.mixtures.components import normalised
from jaxmp.fitting.mixtures.settings import LEARNING
from jaxmp.fitting.mixtures.state import State
from jaxmp.fitting.modes.weighing import pooled


class Evidence(NamedTuple):
    log: float
    error: float
    masses: np.ndarray
    mass_errors: np.ndarray


def of(state: State, groups: np.ndarray | None = None) -> Evidence:
    """With `groups`, a label for each mode, the masses are theirs."""
    groups = np.arange(state.num_modes) if groups is None else groups
    if len(state.repeats.logs):
        logs, errors = parts(state)
        return _of_parts(logs, errors, groups)
    unknown = np.full((2, groups.max() + 1), math.nan)
    if not np.isfinite(state.fresh.logs).any():
        return Evidence(math.nan, math.inf, *unknown)
    log, error = by_weights(state.fresh.logs, state.mixture.log_weights(state.particles))
    logs, modes = state.fresh
    masses = shares(logs, groups[modes], groups.max() + 1) if len(modes) else unknown
    return Evidence(log, error, *masses)


def parts(state: State) -> np.ndarray:
    """The log of each mode's part of the evidence, and its error: a guess, if it has no repeats."""
    (logs, modes), fresh = state.repeats, state.fresh

    def part(k: int) -> tuple[float, float]:
        if k in modes:
            return pooled(logs[modes == k])
        total = np.logaddexp.reduce(fresh.logs[fresh.modes == k], initial=-1e300)
        return total - math.log(len(fresh.logs)), 1.0

    return np.transpose([part(k) for k in range(state.num_modes)])


def unweighed(state: State) -> np.ndarray:
    """The modes that still need repeats. Only a test that was worth something can let one off."""
    is_guide = efficiency(state.fresh.logs) * len(state.fresh.logs) >= FEW / 5
    is_light = is_guide & (normalised(parts(state)[0])[1] < LEARNING.mass_error / 10)
    return np.setdiff1d(np.flatnonzero(~is_light), state.repeats.modes)


def _of_parts(logs: np.ndarray, errors: np.ndarray, groups: np.ndarray) -> Evidence:
    total, masses = normalised(logs)
    errors = masses * np.minimum(errors, LEARNING.negligible)
    members = np.arange(groups.max() + 1)[:, None] == groups
    masses = members @ masses
    mass_errors = np.linalg.norm((members - masses[:, None]) * errors, axis=1)
    return Evidence(float(total), float(np.linalg.norm(errors)), masses, mass_errors)


def shares(log_weights: np.ndarray, modes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's share of the weights of independent draws, and its error (the delta method)."""
    weights = normalised(log_weights)[1]
    masses, squares = (np.bincount(modes, x, count) for x in (weights, weights**2))
    return masses, np.sqrt(squares * (1 - masses) ** 2 + (squares.sum() - squares) * masses**2)
