"""Series, fields and crossed effects with unknown scales, on simulated data.

Most are Gaussian given their scales, so quadrature over those gives the exact answer.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxmp

Moments = tuple[np.ndarray, np.ndarray]


class Series(NamedTuple):
    """A NumPyro model whose sites `scales` and `x` have the means and deviations `exact()`.

    Attributes:
        problem: the same posterior as an `InverseProblem`, if `infer` is to get that.
    """

    model: Callable[[], None]
    exact: Callable[[], Moments]
    problem: Callable[[], jaxmp.InverseProblem] | None = None


def by_quadrature(
    y: np.ndarray, design: np.ndarray, laws: Sequence[Any], covariances: Callable[..., tuple]
) -> Moments:
    """For y = design @ x + noise, where `covariances(*scales)` gives x's matrix and the noise's sd.

    The grid is even in the log scales, and closes in on the posterior in three passes.
    """
    ends = np.log([law.ppf([1e-5, 1 - 1e-5]) for law in laws])
    for count in (12, 12, 16 if len(laws) > 2 else 32):
        grid = np.exp(list(itertools.product(*(np.linspace(*x, count) for x in ends))))
        logs, means, variances = map(
            np.array, zip(*(_given(y, design, *covariances(*x)) for x in grid), strict=True)
        )
        logs += sum(law.logpdf(x) + np.log(x) for law, x in zip(laws, grid.T, strict=True))
        kept, cell = np.log(grid[logs > logs.max() - 10]), np.ptp(ends, axis=1) / (count - 1)
        ends = np.clip(np.c_[kept.min(0) - cell, kept.max(0) + cell], ends[:, :1], ends[:, 1:])
    weights, means = special.softmax(logs), np.c_[grid, means]
    mean = weights @ means
    return mean, np.sqrt(weights @ ((means - mean) ** 2 + np.c_[0 * grid, variances]))


def _given(y: np.ndarray, design: np.ndarray, cov: np.ndarray, noise: float) -> tuple:
    cross = design @ cov
    root = np.linalg.cholesky(cross @ design.T + noise**2 * np.eye(len(y)))
    white = np.linalg.solve(root, np.c_[y, cross])
    log = -white[:, 0] @ white[:, 0] / 2 - np.log(np.diag(root)).sum()
    return log, white[:, 0] @ white[:, 1:], np.diag(cov) - np.sum(white[:, 1:] ** 2, axis=0)


def walk(form: str, length: int = 200, noise: float = 0.5, is_known: bool = False) -> Series:
    """Steps of 0.1 seen through noise, whose size is inferred unless it `is_known`."""
    steps, errors = np.random.RandomState(0).normal(size=(2, length))
    y, times = 0.1 * np.cumsum(steps) + noise * errors, np.arange(1, length + 1)

    def path(step: Any) -> Any:
        if form == "scan":

            def one(last: Any, _: None) -> tuple:
                return (sample("x", dist.Normal(last, step)),) * 2

            return scan(one, jnp.zeros(()), None, length=length)[1]
        if form == "factors":
            x = sample("x", dist.ImproperUniform(dist.constraints.real, (), (length,)))
            factor("steps", dist.Normal(0, step).log_prob(jnp.diff(x, prepend=0.0)).sum())
            return x
        if form == "noncentred":
            white = sample("white", dist.Normal().expand([length]))
            return deterministic("x", step * jnp.cumsum(white))
        return sample("x", dist.GaussianRandomWalk(step, length))

    def model() -> None:
        scales = sample("scales", dist.HalfNormal(jnp.ones(2 - is_known)))
        sample("y", dist.Normal(path(scales[0]), noise if is_known else scales[1]), obs=y)

    def covariances(step: float, error: float = noise) -> tuple:
        return step**2 * np.minimum.outer(times, times), error

    laws = [stats.halfnorm()] * (2 - is_known)
    return Series(model, lambda: by_quadrature(y, np.eye(length), laws, covariances))


def crossed() -> Series:
    """Two scores for each of 4 raters and 6 items, whose effects trade off against an intercept."""
    rng, (rater, item) = np.random.default_rng(0), np.indices((4, 6, 2)).reshape(3, -1)[:2]
    design = np.c_[np.ones(48), np.eye(4)[rater], np.eye(6)[item]]
    y = design @ np.r_[5, rng.normal(0, 0.5, 4), rng.normal(0, 1, 6)] + rng.normal(0, 0.3, 48)

    def model() -> None:
        scales, intercept = sample("scales", dist.HalfNormal(jnp.full(3, 2.0))), dist.Normal(0, 10)
        with plate("rater", 4):
            raters = sample("raters", dist.Normal(0, scales[0]))
        with plate("item", 6):
            items = sample("items", dist.Normal(0, scales[1]))
        x = deterministic("x", jnp.r_[sample("intercept", intercept), raters, items])
        sample("y", dist.Normal(design @ x, scales[2]), obs=y)

    def covariances(*scales: float) -> tuple:
        return np.diag(np.repeat([10, *scales[:2]], [1, 4, 6]) ** 2), scales[2]

    laws = [stats.halfnorm(0, 2)] * 3
    return Series(model, lambda: by_quadrature(y, design, laws, covariances))


def matern() -> Series:
    """The manual's 16 × 16 field with an unknown length and amplitude, seen in 64 cells."""
    rng, laws = np.random.default_rng(0), [stats.loguniform(0.05, 1), stats.halfnorm()]
    size, seen = _field(1.0, 1.0).white_size, rng.permutation(256)[:64]
    y = np.ravel(_field(0.3, 1.0).point(rng.normal(size=size)))[seen] + rng.normal(0, 0.2, 64)
    cells = np.indices((16, 16)).reshape(2, -1).T / 16
    distances = np.linalg.norm(cells[:, None] - cells, axis=-1)

    def named(length: Any, std: Any, white: Any) -> dict[str, Any]:
        return {"scales": jnp.array([length, std]), "x": _field(length, std).point(white).ravel()}

    def model() -> None:
        length, std = sample("length", dist.LogUniform(0.05, 1)), sample("std", dist.HalfNormal())
        found = named(length, std, sample("white", dist.Normal().expand([size])))
        deterministic("scales", found["scales"])
        sample("y", dist.Normal(deterministic("x", found["x"])[seen], 0.2), obs=y)

    def problem() -> jaxmp.InverseProblem:
        prior = jaxmp.Prior((*laws, stats.norm(np.zeros(size)))).map(lambda x: named(*x))
        return jaxmp.InverseProblem(lambda q: q["x"][seen], prior, y, 0.2)

    def covariances(length: float, std: float) -> tuple:
        r = 3**0.5 * distances / length
        return std**2 * (1 + r) * np.exp(-r), 0.2

    return Series(model, lambda: by_quadrature(y, np.eye(256)[seen], laws, covariances), problem)


def _field(length: Any, std: Any) -> Any:
    return jaxmp.fields.matern((16, 16), length_scale=length, std=std, smoothness=1.5)


def centred_volatility() -> None:
    """500 returns whose log variance h is an AR(1) path, with h itself as the unknown."""
    shocks, noise = np.random.RandomState(1).normal(size=(2, 500))
    y = noise * np.exp((-1 + 0.25 * np.convolve(shocks, 0.95 ** np.arange(500))[:500]) / 2)
    mu, sigma = sample("mu", dist.Normal(0, 5)), sample("sigma", dist.HalfNormal(1.0))
    phi = deterministic("phi", 2 * sample("phi_unit", dist.Beta(20.0, 1.5)) - 1)
    h = sample("h", dist.ImproperUniform(dist.constraints.real, (), (500,)))
    factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
    factor("rest", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum())
    sample("y", dist.Normal(0, jnp.exp(h / 2)), obs=y)
