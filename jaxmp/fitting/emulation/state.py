"""Where learning stands, and how well the emulator did on runs that it had not seen."""

from typing import Any, NamedTuple

import numpy as np

from jaxmp.fitting.bridge import efficiency
from jaxmp.fitting.emulation.annealing import Cloud
from jaxmp.fitting.emulation.training import Trained


class HeldOut(NamedTuple):
    """Runs, by their places in the archive, and what was predicted for them beforehand.

    Attributes:
        errors: their log likelihoods less the emulator's tempered ones. NaN for a failure.
    """

    places: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        return np.where(np.isfinite(self.errors), self.errors, -np.inf)

    @property
    def efficiency(self) -> float:
        return efficiency(self.log_weights)

    @property
    def spread(self) -> float:
        """The errors' deviation, from their quartiles."""
        finite = self.errors[np.isfinite(self.errors)]
        return float(np.ptp(np.quantile(finite, [0.25, 0.75])) / 1.35) if finite.size else np.inf

    @property
    def correlation_time(self) -> float:
        """Of an independence sampler with these weights: it rests 1/a steps where it accepts a."""
        if not np.isfinite(self.errors).any():
            return np.inf
        weights = np.exp(np.maximum(self.log_weights - self.log_weights.max(), -300))
        rates = np.minimum(1, weights / weights[:, None]).mean(axis=1)
        return float(np.average(2 / rates - 1, weights=weights))

    def joined(self, newer: "HeldOut", most: int) -> "HeldOut":
        return HeldOut(*(np.concatenate(pair)[-most:] for pair in zip(self, newer, strict=True)))


class Learning(NamedTuple):
    """All that learning carries from round to round, besides the archive.

    Attributes:
        num_fitted: the runs that there were at the last fit.
        num_arrived: the last runs in a row that were drawn at β = 1.
        coldest, num_stalled: the highest β so far, and the runs in all that failed to raise it.
        num_given: the runs that had been handed in at the last fit.
        num_restarts: how often exact chains showed that there was more to learn.
        num_before: the evaluations before the last of those.
    """

    trained: Trained | None = None
    cloud: Cloud | None = None
    held_out: HeldOut | None = None
    num_fitted: Any = 0
    num_arrived: Any = 0
    coldest: Any = 0.0
    num_stalled: Any = 0
    num_given: Any = 0
    num_restarts: Any = 0
    num_before: Any = 0


class Chains(NamedTuple):
    """The exact chains. A draw is a run, so they are stored as places in the archive.

    Attributes:
        white, gaps, here: each chain's white noise, its log weight, and its place.
        places, rates, errors: for each draw so far, its place, the probability with which its
            proposal was accepted, and its log weight.
        tests: the log weights of runs that were drawn from the emulator's posterior.
        log_mass: the emulator's log evidence and its variance.
        stride: for short subchains, their length, as an angle; for long ones, NaN.
        first: the runs that there were before these chains.
        num_warmup: the rounds that remain in which `stride` is tuned.
        ess, r_hat, next_look: the worst at the last look, and the draws at which to look again.
    """

    cloud: Cloud
    white: np.ndarray
    gaps: np.ndarray
    here: np.ndarray
    places: np.ndarray
    rates: np.ndarray
    errors: np.ndarray
    tests: np.ndarray
    log_mass: np.ndarray
    stride: Any
    first: Any
    num_warmup: Any
    ess: Any = 0.0
    r_hat: Any = np.inf
    next_look: Any = 0
