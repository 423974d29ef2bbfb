"""Inverse problems that stand in for costly simulators: NumPy on batches, with no gradient.

Three need data of other people's, from the folder of experiments/helpers/posteriors.py: the hares
and lynxes of posteriordb, and from the PEtab collection the measurements of Boehm et al. (2014) and
of Rahman et al. (2016).
simulators.json has the means and deviations of `watched`, from long exact runs.
"""

import json
import os
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxmp
from experiments.helpers.posteriors import VARIABLE


class Simulator(NamedTuple):
    """`watched` picks the numbers that a reference gives, from draws with any leading axes."""

    forward: Callable[[np.ndarray], np.ndarray]
    prior: Any
    data: np.ndarray
    noise_std: Any
    watched: Callable[[np.ndarray], np.ndarray] = np.asarray

    def problem(self) -> jaxmp.InverseProblem:
        def forward(q: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.clip(self.forward(jax.tree.map(np.float64, q)), -1e38, 1e38)

        box = jaxmp.black_box(forward, vectorized=True)
        return jaxmp.InverseProblem(box, self.prior, self.data, self.noise_std)


def _read(name: str) -> dict[str, Any]:
    return json.loads((pathlib.Path(os.environ[VARIABLE]) / "data" / f"{name}.json").read_text())


def _lognormal(medians: Any, widths: Any) -> jaxmp.Prior:
    return jaxmp.Prior(stats.lognorm(np.array(widths), scale=np.array(medians)))


def _rk4(slope: Callable[..., np.ndarray], w: np.ndarray, h: float, steps: int, every: int) -> Any:
    path = []
    for i in range(1, steps + 1):
        a = slope(w)
        b = slope(w + h / 2 * a)
        c = slope(w + h / 2 * b)
        w = w + h / 6 * (a + 2 * b + 2 * c + slope(w + h * c))
        if i % every == 0:
            path.append(w)
    return np.stack(path, 1)


def lotka_volterra() -> Simulator:
    """Four rates, two first counts and two noise levels, with posteriordb's priors."""
    counts = _read("lotka_volterra")
    mean, sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    prior = jaxmp.Prior((rates, _lognormal([10, 10, 1 / np.e, 1 / np.e], np.ones(4))))

    def forward(q: np.ndarray) -> np.ndarray:
        (a, b, c, d), first = q[0].T, np.log(q[1][:, :2])

        def slope(w: np.ndarray) -> np.ndarray:
            return np.c_[a - b * np.exp(w[:, 1]), d * np.exp(w[:, 0]) - c]

        return np.c_[first, _rk4(slope, first, 0.2, 100, 5).reshape(len(first), -1)]

    data = np.log(np.vstack([counts["y_init"], counts["y"]])).ravel()
    return Simulator(
        forward, prior, data, lambda q: jnp.tile(q[1][2:], 21), lambda q: np.concatenate(q, -1)
    )


def epidemic() -> Simulator:
    """SEIR, with contacts cut on day 40. The data are logs of reported cases."""
    medians, widths = [0.6, 0.25, 0.2, 1e-4, 0.3, 0.4, 0.2], [0.5, 0.4, 0.4, 1.5, 0.5, 0.6, 0.6]

    def forward(q: np.ndarray) -> np.ndarray:
        contact, onset, recovery, first, reported, cut, _ = q.T
        w, cases = np.c_[1 - first, first, 0 * first + 1e-9], []
        for rate in (contact, contact * cut):

            def slope(w: np.ndarray, rate: np.ndarray = rate) -> np.ndarray:
                new, ill = rate * w[:, 0] * w[:, 2], onset * w[:, 1]
                return np.c_[-new, new - ill, ill - recovery * w[:, 2]]

            path = _rk4(slope, w, 0.5, 80, 4)
            w = path[:, -1]
            cases.append(np.log((reported * onset)[:, None] * path[..., 1]))
        return np.concatenate(cases, 1)

    rng = np.random.default_rng(0)
    truth = medians * np.exp(rng.normal(size=(1, 7)) * widths)
    data = forward(truth)[0] + 0.15 * rng.normal(size=40)
    return Simulator(forward, _lognormal(medians, widths), data, lambda q: q[6])


def neuron() -> Simulator:
    """FitzHugh-Nagumo. A wrong period gives poor local modes."""
    prior = jaxmp.Prior(
        {"abc": stats.uniform([0, 0, 1], [1, 1, 7]), "noise": _lognormal(1 / np.e, 0.7)}
    )

    def forward(q: np.ndarray) -> np.ndarray:
        a, b, c = q.T

        def slope(w: np.ndarray) -> np.ndarray:
            v, r = w.T
            return np.c_[c * (v - v**3 / 3 + r), -(v - a + b * r) / c]

        return _rk4(slope, np.tile([-1.0, 1.0], (len(q), 1)), 0.05, 400, 10).reshape(len(q), -1)

    data = forward(np.array([[0.2, 0.2, 3]]))[0] + 0.3 * np.random.default_rng(0).normal(size=80)
    return Simulator(
        lambda q: forward(q["abc"]),
        prior,
        data,
        lambda q: q["noise"],
        lambda q: np.concatenate([q["abc"], q["noise"][..., None]], -1),
    )


def two_decays() -> Simulator:
    """A sum of two decays. Their labels may swap, so two modes hold half the mass each."""
    times, widths = np.geomspace(0.05, 20, 30), np.array([1, 1, 1.5, 1.5])

    def forward(q: np.ndarray) -> np.ndarray:
        return np.log((q[:, :2, None] * np.exp(-q[:, 2:, None] * times)).sum(1) + 1e-3)

    noise = 0.05 * np.random.default_rng(0).normal(size=30)
    data = forward(np.exp([[0.5, -0.3, 0.6, -1.0]] * widths))[0] + noise
    return Simulator(forward, _lognormal(np.ones(4), widths), data, 0.05)


def stat5() -> Simulator:
    """The base 10 logs of six rates and three noise levels, uniform on [−5, 5].

    The steps are linearly implicit and coarse, so the model is near that of Boehm et al.
    """
    seen = _read("stat5")
    times = np.array(seen["t"])

    def forward(q: np.ndarray) -> np.ndarray:
        decay, out_ab, out_same, in_ab, in_same, phos = 10 ** q[:, :6].T
        into, out = np.array([in_same, in_ab, in_same]), np.array([out_same, out_ab, out_same])
        a, b = np.full(len(q), 207.6 * 0.693), np.full(len(q), 207.6 * 0.307)
        free, held, rows = np.zeros((3, len(q))), np.zeros((3, len(q))), []  # dimers AA, AB, BB
        for start, end in zip(np.r_[0, times[:-1]], times, strict=True):
            h = (end - start) / 20
            for t in start + h * (np.arange(20) + 0.5):
                k = h * 1.25e-7 * np.exp(-decay * t) * phos
                made = k * np.array([a * a, a * b, b * b]) / (1 + k * (a + b))
                free = (free + made) / (1 + h * into)
                held = (held + h * into * free) / (1 + h * out)
                net = h * out * held - made
                a, b = a + 2 * net[0] + net[1], b + 2 * net[2] + net[1]
            active_a, active_b = free[1] + 0.214 * free[0], free[1] + 1.786 * free[2]
            all_a, all_b = active_a + 0.107 * a, active_b + 0.893 * b
            rows.append([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])
        return 100 * np.transpose(rows, (2, 1, 0)).reshape(len(q), -1)

    prior = jaxmp.Prior(stats.uniform(np.full(9, -5), 10))
    return Simulator(forward, prior, np.ravel(seen["y"]), lambda q: jnp.repeat(10 ** q[6:], 16))


def hiv() -> Simulator:
    """Yearly HIV prevalence in percent. The base 10 logs of nine rates have PEtab's bounds.

    The force of infection is capped at 5 a year, far above any fit, to keep the steps stable.
    """
    low = np.array([-1, -4, -1, -4, -4, -4, -4, -4, -9])
    deaths = np.array([0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752])

    def forward(q: np.ndarray) -> np.ndarray:
        early, contact, late, treat, worsen1, worsen2, mend2, mend3, caution = 10**q.T

        def slope(w: np.ndarray) -> np.ndarray:
            s, i1, i2, i3, t1, t2, t3 = w.T  # susceptible, then untreated and treated, by stage
            everyone, infectious = w.sum(1), early * i1 + i2 + late * i3 + 0.04 * (t1 + t2 + t3)
            force = contact * infectious / everyone * np.exp(-caution * (everyone - s))
            new = s * np.minimum(force, 5)
            a, b, c, d, e = worsen1 * i1, worsen2 * i2, treat * i3, mend3 * t3, mend2 * t2
            return np.c_[1032672 - new, new - a, a - b, b - c, e, d - e, c - d] - deaths * w

        first = np.tile([17.94e6, 16300, 9000, 11000, 0, 0, 0], (len(q), 1))
        path = np.concatenate([first[:, None], _rk4(slope, first, 0.1, 220, 10)], 1)
        return 100 * (1 - path[..., 0] / path.sum(2))

    return Simulator(forward, jaxmp.Prior(stats.uniform(low, 4)), np.array(_read("hiv")["y"]), 1.0)


def temperatures(z: Any, xp: Any = np) -> Any:
    """Heat enters one end of a rod with ten conductivities, exp(0.8 z). Four sensors, six times."""
    jumps, times = np.eye(10) - np.eye(10, k=1), np.geomspace(1, 150, 6)
    rates, shapes = xp.linalg.eigh(jumps.T * xp.exp(0.8 * z) @ jumps)
    growth = -xp.expm1(-rates[:, None] * times) / rates[:, None]
    return (shapes[::3] * shapes[:1] @ growth).ravel()


def rod(noise_std: float) -> Simulator:
    """Precise data that leave a thin, curved ridge."""
    rng = np.random.default_rng(11)
    data = temperatures(rng.normal(size=10)) + noise_std * rng.normal(size=24)
    prior = jaxmp.Gaussian(jnp.zeros(10), 1.0)
    return Simulator(lambda q: np.array([temperatures(z) for z in q]), prior, data, noise_std)


def heads(log_conductivity: np.ndarray) -> np.ndarray:
    """Darcy flow across a square grid, from head 1 to head 0, read in every fourth cell."""
    k, n = np.exp(log_conductivity), len(log_conductivity)
    along, across = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    faces = np.vstack([2 * k[0], along, 2 * k[-1]]), np.pad(across, ((0, 0), (1, 1)))
    bands, inflow = np.zeros((n + 1, n * n)), np.zeros(n * n)
    bands[0] = (faces[0][1:] + faces[0][:-1] + faces[1][:, 1:] + faces[1][:, :-1]).ravel()
    bands[1], bands[n, :-n], inflow[:n] = -faces[1][:, 1:].ravel(), -along.ravel(), 2 * k[0]
    head = linalg.solveh_banded(bands, inflow, lower=True, check_finite=False)
    return head.reshape(n, n)[2::4, 2::4].ravel()


def _darcy_data(noise_std: float) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of `fields.matern((32, 32), length_scale=0.3)`, and data from a draw of it."""
    cells = (np.indices((32, 32)).reshape(2, -1).T + 0.5) / 32
    r = np.sqrt(3) * np.linalg.norm(cells[:, None] - cells, axis=-1) / 0.3
    cov, rng = (1 + r) * np.exp(-r), np.random.default_rng(0)
    truth = np.linalg.cholesky(cov) @ rng.normal(size=1024)
    return cov, heads(truth.reshape(32, 32)) + noise_std * rng.normal(size=64)


def darcy(noise_std: float = 0.02) -> Simulator:
    """A field of 32 × 32 cells."""
    return Simulator(
        lambda q: np.array([heads(field) for field in q]),
        jaxmp.fields.matern((32, 32), length_scale=0.3),
        _darcy_data(noise_std)[1],
        noise_std,
        lambda q: q.reshape(*q.shape[:-2], -1)[..., 5::50],
    )


def darcy_20() -> Simulator:
    """The 20 leading terms of that field."""
    cov, data = _darcy_data(0.01)
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(values))[:, ::-1][:, :20]
    return Simulator(
        lambda q: np.array([heads(field.reshape(32, 32)) for field in q @ root.T]),
        jaxmp.Gaussian(jnp.zeros(20), 1.0),
        data,
        0.01,
        lambda q: q @ root[::50].T,
    )
