"""The scorecard's problems, each under a name GROUP/PROBLEM, and what is known of their answers.

The folder of other people's data is that of experiments/helpers/posteriors.py. It also holds
`numpyro_models.py`, with a dict `MODELS`, and `numpyro_reference.json`, with each scalar's `mean`
and `sd`.
"""

import dataclasses
import json
import os
import pathlib
import runpy
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxmp
from experiments.helpers import known, needles, posteriors, series, simulators, targets
from jaxmp.results.export import arviz


@dataclasses.dataclass
class Problem:
    """`pose(change)` builds the arguments of `infer` afresh, with data `changed` where it can.

    `watched(draws)` has the scalars that `mean` and `sd` describe, on its last axis.
    """

    pose: Callable[[float], tuple]
    watched: Callable[[Any], np.ndarray] | None = None
    mean: Any = None
    sd: Any = None
    log_evidence: float | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    numpyro_model: Callable[[float], Callable[[], None]] | None = None
    pymc_model: Callable[[float], Any] | None = None
    simulator_seconds: list[float] = dataclasses.field(default_factory=list)  # of each batch


def changed(data: np.ndarray, change: float) -> np.ndarray:
    """Other data of the same shape and signs."""
    return data * (1 + change * np.cos(np.arange(data.size))).reshape(data.shape)


def least_ess(draws: Any) -> float:
    """Over the scalars that vary."""
    scalars = np.concatenate(
        [np.reshape(x, (*x.shape[:2], -1)) for x in jax.tree.leaves(draws)], -1
    )
    sizes = (float(arviz().ess(x)) for x in np.moveaxis(scalars, -1, 0) if np.ptp(x) > 0)
    return min(sizes, default=0.0)


def _shared(name: str) -> pathlib.Path:
    return pathlib.Path(os.environ[posteriors.VARIABLE], name)


def _moments(reference: dict[str, dict[str, float]]) -> list[np.ndarray]:
    return [np.array([x[name] for x in reference.values()]) for name in ("mean", "sd")]


def _references(file: str) -> dict[str, Any]:
    found = json.loads(_shared(file).read_text(encoding="utf-8"))
    return {name: x for name, x in found.items() if not name.startswith("_")}


def _own_moments(name: str) -> list[Any]:
    path = pathlib.Path(simulators.__file__).with_name("simulators.json")
    found = json.loads(path.read_text(encoding="utf-8")).get(name, {})
    return [found.get("mean"), found.get("sd")]


class _ChangeData(numpyro.primitives.Messenger):
    """Changes the data of continuous observed sites."""

    def __init__(self, fn: Callable[[], None], change: float) -> None:
        super().__init__(fn)
        self.change = change

    def process_message(self, site: dict[str, Any]) -> None:
        is_data = site.get("is_observed") and isinstance(site["value"], np.ndarray)
        if is_data and not site["fn"].support.is_discrete:
            site["value"] = changed(site["value"], self.change)


def _numpyro(name: str, written: Callable[[], None] | None = None) -> Problem:
    written = written or runpy.run_path(str(_shared("numpyro_models.py")))["MODELS"][name]
    reference = _references("numpyro_reference.json")[name]

    def model(change: float) -> Callable[[], None]:
        return lambda: _ChangeData(written, change)()

    def watched(draws: dict[str, Any]) -> np.ndarray:
        labels = (label.replace("[", ",").rstrip("]").split(",") for label in reference)
        return np.stack([np.asarray(draws[x])[:, :, *map(int, i)] for x, *i in labels], -1)

    def pose(change: float) -> tuple:
        return (jaxmp.from_numpyro(model(change)),)

    return Problem(pose, watched, *_moments(reference), numpyro_model=model)


def _pymc(name: str) -> Problem:
    from experiments.scorecard.in_pymc import MODELS

    def model(change: float) -> Any:
        return MODELS[name].model(changed(MODELS[name].data, change))

    return Problem(
        lambda change: (jaxmp.from_pymc(model(change)),),
        lambda draws: np.log(draws["scale"])[..., None],
        *MODELS[name].answers(),
        pymc_model=model,
    )


def _groups(count: int, noise_std: float) -> Problem:
    """Normal means, each seen five times."""
    rng = np.random.default_rng(0)
    data = 1 + 0.5 * rng.normal(size=(count, 1)) + noise_std * rng.normal(size=(count, 5))

    def model(y: np.ndarray) -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau, sigma = (numpyro.sample(x, dist.HalfNormal(2)) for x in ("tau", "sigma"))
        theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([count]))
        numpyro.sample("y", dist.Normal(theta[:, None], sigma), obs=y)

    return Problem(lambda change: (jaxmp.from_numpyro(model, changed(data, change)),))


def _series(make: Callable[[], series.Series]) -> Problem:
    found = make()

    def model(change: float) -> Callable[[], None]:
        return lambda: _ChangeData(found.model, change)()

    def pose(change: float) -> tuple:
        return (found.problem() if found.problem else jaxmp.from_numpyro(model(change)),)

    def watched(draws: dict[str, Any]) -> np.ndarray:
        return np.concatenate([draws["scales"], draws["x"]], axis=-1)

    options = (
        {"max_evaluations": 60_000} if make is series.matern else {}
    )  # it needs over a million
    return Problem(pose, watched, *found.exact(), options=options, numpyro_model=model)


_SERIES = {
    **{f"walk_{x}": partial(series.walk, x) for x in ("scan", "factors", "noncentred")},
    "precise_walk": partial(series.walk, "centred", 100, 0.01, is_known=True),
    "crossed": series.crossed,
    "matern": series.matern,
}


def _density(name: str, **options: Any) -> Problem:
    posterior = posteriors.load()[name]
    return Problem(
        lambda change: (lambda x: posterior.loglikelihood(x), posterior.prior),
        lambda draws: np.stack(list(posterior.named(draws).values()), -1),
        *_moments(posterior.reference),
        options=options,
    )


def _black_box(name: str, make: Callable[[], simulators.Simulator]) -> Problem:
    simulator, seconds = make(), []

    def timed(q: Any) -> np.ndarray:
        began, outputs = time.thread_time(), simulator.forward(q)
        seconds.append(time.thread_time() - began)
        return outputs

    def pose(change: float) -> tuple:
        return (simulator._replace(forward=timed, data=changed(simulator.data, change)).problem(),)

    is_shared = name == "lotka_volterra"
    moments = _moments(_references("reference.json")[name]) if is_shared else _own_moments(name)
    return Problem(pose, simulator.watched, *moments, simulator_seconds=seconds)


def _rod(noise_std: float) -> Problem:
    rod, forward = simulators.rod(noise_std), partial(simulators.temperatures, xp=jnp)

    def pose(change: float) -> tuple:
        data = rod.data + noise_std * (changed(np.ones(24), change) - 1)
        return (jaxmp.InverseProblem(forward, rod.prior, data, noise_std),)

    return Problem(pose, np.asarray, *_own_moments(f"rod_{noise_std}"))


def _masses(
    pose: Callable[[], tuple], is_in: Callable[[Any], Any], mass: Any, log_evidence: float | None
) -> Problem:
    """Watches whether a draw lies in some regions. One with all the mass is given an sd of 1/2."""

    def watched(draws: Any) -> np.ndarray:
        return np.atleast_3d(is_in(draws)).astype(float)

    sd = np.where(mass == 1, 0.5, np.sqrt(mass * (1 - mass)))
    return Problem(lambda change: pose(), watched, mass, sd, log_evidence)


def _mixture(count: int, size: int) -> Problem:
    bumps, prior, masses = known.multimodal(0, count, size)

    def is_in(draws: np.ndarray) -> np.ndarray:
        return np.eye(count)[np.argmax(jax.vmap(jax.vmap(bumps.parts))(draws), axis=-1)]

    return _masses(lambda: (bumps, prior), is_in, masses, 0.0)


def _has_true_periods(draws: Any) -> np.ndarray:
    periods = np.sort(draws["orbits"][0], axis=-1)
    return np.abs(periods / [12.35, 143][: periods.shape[-1]] - 1) < 0.05


def _in_sectors(q: np.ndarray) -> np.ndarray:
    """The four equal modes of advection-diffusion lie on the axes of q[0] and q[2]."""
    return np.eye(4)[2 * (q[..., 0] > q[..., 2]) + (q[..., 0] > -q[..., 2])]


def _skew_matrix() -> Problem:
    mean, sd = targets.SKEW_MEAN, np.sqrt(targets.SKEW_SECOND_MOMENT - targets.SKEW_MEAN**2)
    return Problem(lambda change: (jaxmp.problems.skew_matrix(),), np.asarray, mean, sd)


def _advection_diffusion() -> Problem:
    problem = _masses(lambda: (jaxmp.problems.advection_diffusion(),), _in_sectors, 0.25, None)
    return dataclasses.replace(problem, options={"ess": 400})


def _stokes_shape() -> Problem:
    return Problem(lambda change: (jaxmp.problems.stokes_shape(),), options={"ess": 400})


_NEEDLES = {
    "spike": (needles.spike_and_slab, lambda q: np.linalg.norm(q, axis=-1) < 0.15, 0.9, 0.0),
    "waves": (needles.two_waves, lambda q: np.diff(q["rate"]) > 0, 0.5, -6.31),
    "eggbox": (needles.eggbox, lambda q: q[..., 0] > q[..., 1], 0.5, 235.856),
    "shells": (needles.shells, lambda q: q[..., 0] > 0, 0.5, -14.59),
    "one_planet": (partial(needles.planets, 1), _has_true_periods, 1, -232.7),
    "periodic_planet": (
        partial(needles.planets, 1, is_periodic=True),
        _has_true_periods,
        1,
        -232.7,
    ),
    "two_planets": (partial(needles.planets, 2), _has_true_periods, 1, -201.7),
}


def catalogue() -> dict[str, Callable[[], Problem]]:
    """Those that can be run: some need the folder of data."""
    found, boxes = {}, ["epidemic", "neuron", "two_decays", "darcy_20", "darcy"]
    if posteriors.is_at_hand():
        boxes += ["lotka_volterra", "stat5", "hiv"]
        found |= {
            f"numpyro/{x}": partial(_numpyro, x) for x in _references("numpyro_reference.json")
        }
        centred = series.centred_volatility
        found["series/centred_volatility"] = partial(_numpyro, "volatility", centred)
        names = _references("reference.json")
        found |= {f"density/{x}": partial(_density, x) for x in names}
        found |= {f"no_gradient/{x}": partial(_density, x, gradient=False) for x in names}
    found |= {f"simulator/{x}": partial(_black_box, x, getattr(simulators, x)) for x in boxes}
    found |= {
        f"pymc/{x}": partial(_pymc, x) for x in ("hierarchy", "random_walk", "gaussian_process")
    }
    found |= {f"series/{name}": partial(_series, x) for name, x in _SERIES.items()}
    found |= {f"needle/{name}": partial(_masses, *x) for name, x in _NEEDLES.items()}
    for count, size in (3, 2), (5, 10), (3, 40):
        found[f"needle/{count}_modes_in_{size}"] = partial(_mixture, count, size)
    for count, noise_std in (50, 0.005), (1000, 1.0), (10_000, 1.0):
        found[f"groups/{count}"] = partial(_groups, count, noise_std)
    for noise_std in 0.05, 0.005:
        name, make = f"rod_{noise_std}", partial(simulators.rod, noise_std)
        found[f"ridge/{name}"] = partial(_rod, noise_std)
        found[f"ridge/black_box_{name}"] = partial(_black_box, name, make)
    return found | {
        "paper/skew_matrix": _skew_matrix,
        "paper/advection_diffusion": _advection_diffusion,
        "paper/stokes_shape": _stokes_shape,
    }
