"""Three PyMC models. In each, the data are Gaussian given one scale, whose posterior is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])  # of the eight schools (Rubin 1981)
STEPS, PLACES = np.arange(100), np.linspace(0, 5, 40)


class Known(NamedTuple):
    """`build(data)` fills the open model, and `cov(scale)` is that of the data."""

    build: Callable[[np.ndarray], Any]
    data: np.ndarray
    prior: Any
    cov: Callable[[float], np.ndarray]

    def model(self, data: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            self.build(data)
        return model

    def answers(self) -> tuple[float, float, float]:
        """The mean and deviation of the log scale, and the log evidence, by quadrature."""
        logs = np.linspace(-10, 6, 641)
        terms = [stats.multivariate_normal(cov=self.cov(x)).logpdf(self.data) for x in np.exp(logs)]
        terms += self.prior.logpdf(np.exp(logs)) + logs
        mean = (masses := special.softmax(terms)) @ logs
        log_evidence = special.logsumexp(terms) + np.log(logs[1] - logs[0])
        return mean, np.sqrt(masses @ (logs - mean) ** 2), float(log_evidence)


def _hierarchy(y: np.ndarray) -> None:
    effects = pm.Normal("effects", pm.Normal("mu", 0, 5), pm.HalfCauchy("scale", 5), shape=8)
    pm.Normal("y", effects, ERRORS, observed=y)


def _walk(y: np.ndarray) -> None:
    scale, first = pm.HalfNormal("scale"), pm.Normal.dist()
    level = pm.GaussianRandomWalk("level", 0, scale, init_dist=first, shape=len(y))
    pm.Normal("y", level, 1, observed=y)


def _process(y: np.ndarray) -> None:
    kernel = pm.gp.cov.Exponential(1, ls=pm.LogNormal("scale"))
    pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", PLACES[:, None]), 0.5, observed=y)


def _simulated(build: Any, prior: Any, cov: Callable[[float], np.ndarray], scale: float) -> Known:
    root = np.linalg.cholesky(cov(scale))
    return Known(build, root @ np.random.default_rng(0).normal(size=len(root)), prior, cov)


MODELS = {
    "hierarchy": Known(
        _hierarchy,
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        stats.halfcauchy(scale=5),
        lambda s: 25 + np.diag(s**2 + ERRORS**2),
    ),
    "random_walk": _simulated(
        _walk,
        stats.halfnorm(),
        lambda s: 1 + s**2 * np.minimum.outer(STEPS, STEPS) + np.eye(100),
        0.2,
    ),
    "gaussian_process": _simulated(
        _process,
        stats.lognorm(1),
        lambda s: np.exp(-abs(PLACES - PLACES[:, None]) / (2 * s)) + np.eye(40) / 4,
        1.0,
    ),
}
