"""Where to run the simulator next."""

import jax
import numpy as np
from jaxtyping import Array

from jaxmp.fitting.emulation.annealing import NUM_PARTICLES, Annealer, Cloud
from jaxmp.fitting.emulation.archive import Archive
from jaxmp.fitting.emulation.space import Space
from jaxmp.fitting.emulation.training import Trained
from jaxmp.fitting.spacing import furthest, gaps
from jaxmp.support import compiled

_MOST_AT_ONCE = NUM_PARTICLES // 4  # runs from one set of particles
_NUDGE = 0.02  # of the way between two particles
_AROUND = 0.01, 0.3  # the least and the greatest step from a guess, in deviations of the prior
_MARGIN = 4  # in log likelihood, for a peak that is not Gaussian


def from_prior(rng: np.random.Generator, space: Space, count: int) -> np.ndarray:
    return rng.normal(size=(count, space.size)).astype(space.prior.dtype)


def around(rng: np.random.Generator, guesses: np.ndarray, count: int) -> np.ndarray:
    """The guesses, and then points at all distances from them: one run shows no narrow mode."""
    guesses, size = rng.permutation(guesses)[:count], guesses.shape[1]
    near = np.resize(guesses, (count - len(guesses), size))
    steps = np.geomspace(*_AROUND, len(near))[:, None] * rng.normal(size=near.shape)
    return np.r_[guesses, near + steps]


def next_runs(
    annealer: Annealer, archive: Archive, trained: Trained, cloud: Cloud, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates of `count` runs, and which particles the first of them are: those test the fit.

    Of few unknowns, half are random particles. A quarter are the particles furthest from any run,
    in the tails and the minor modes, and a quarter are the like among hotter particles. A few
    climb from the best runs, and half do if those lead elsewhere. Among many unknowns,
    every particle is far from any run.
    """
    if count > _MOST_AT_ONCE:
        first, chosen = next_runs(annealer, archive, trained, cloud, _MOST_AT_ONCE)
        cloud = annealer.moved(cloud, 2)
        others = next_runs(annealer, archive, trained, cloud, count - _MOST_AT_ONCE)[0]
        return np.r_[first, others], chosen
    (rng, space, _), axes, known = annealer, trained.kernel.axes, archive.rows.inputs
    known = known[np.isfinite(known).all(axis=1)][-len(trained.surrogate.scores.nodes) :] @ axes
    order, x = rng.permutation(len(cloud.u)), np.asarray(_inputs(space, cloud.u)) @ axes
    if not space.is_few:
        is_run = gaps(x[order], known) < 1e-6 * x.var(axis=0).sum()  # since the last fit
        chosen = order[np.argsort(is_run, kind="stable")[:count]]
        return cloud.u[chosen], chosen
    num_colder = count // (2 if has_lead(archive, cloud) else 16)
    quarter = (count - num_colder) // 4
    chosen, others = np.split(order, [count - num_colder - 2 * quarter])
    known = np.r_[known, x[chosen]]
    chosen = np.r_[chosen, others[furthest(x[others], quarter, known)]]

    def scouts(u: np.ndarray, count: int, choice: int) -> np.ndarray:
        few = rng.permutation(len(u))[: choice * count + 1]
        return u[few[furthest(np.asarray(_inputs(space, u))[few] @ axes, count, known)]]

    hotter, colder = scouts(cloud.hotter, quarter, 8), scouts(cloud.colder, num_colder, 2)
    others = np.r_[hotter, colder]  # nudged, since particles may be copies of one another
    others += _NUDGE * np.subtract(*rng.choice(cloud.u, (2, len(others))))
    return np.r_[cloud.u[chosen], others], chosen


def has_lead(archive: Archive, cloud: Cloud | None) -> bool:
    """Whether a run fits better than the particles' own peak can: d/2 above them, if Gaussian."""
    if cloud is None or not archive.space.is_few:
        return False
    gap = np.nanmax(archive.rows.loglikelihoods) - np.median(cloud.loglikelihoods)
    return bool(cloud.beta * gap > archive.space.size / 2 + _MARGIN)


@compiled.brief
def _inputs(space: Space, u: Array) -> Array:
    return jax.vmap(space.inputs)(u)
