"""Warnings about a finished run, each with its cause and its cure."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxmp.diagnostics import mixing
from jaxmp.diagnostics.batch_means import Batches
from jaxmp.moves.protocol import Sampler
from jaxmp.results.result import Result
from jaxmp.support import checks, host, trees

_FEW_STEPS = 20  # below this, staying put proves nothing
_LOW_ESS = 200  # means are then good to 0.07 deviations, and the ESS itself can be trusted
_HIGH_R_HAT = 1.05
MANY_DIVERGENCES = 0.01  # of the trajectories
_MOSTLY = 0.8  # of the trajectories of surface_hmc, whose tuning leaves about half that at most
_MANY_FAILURES = 0.04  # a step. A learnt reference soon keeps clear of where a model fails
_COARSE = 0.03  # a gap between neighbouring log densities that distorts the weights by 3%
_FEW_VALUES = 20  # float32 numbers within a deviation
_FAR_BELOW = 10  # in log density, and at least five of its deviations


class SamplingWarning(UserWarning):
    """A run whose draws should not be trusted as they are."""


class Cures(NamedTuple):
    """What the caller can do about each fault. With none for `mixing`, the run is searched."""

    diverging: str = "Lower step_size, or reparametrise."
    stuck: str = "Warm up for longer, move rho nearer to (but below) 1, or lower step_size."
    idle: str = "Check its density, warm up for longer, or shorten its steps."
    frozen: str = "Warm up with adapt=True, or give it a step_size of its own."
    mixing: str | None = None


def complaints(
    result: Result,
    sampler: Sampler,
    batches: Batches,
    *,
    goal: float | None = None,
    cures: Cures = Cures(),  # noqa: B008
    judges_mixing: bool = True,
) -> Iterator[str]:
    """`batches` are of the coordinates and then the log density. `goal` is an ESS asked for."""
    yield from _of_weights(result, cures)
    if batches.length < _FEW_STEPS:
        return
    yield from _of_ladder(result) or sampler.flaws(result.state, is_alone=True)
    if faults := list(_of_stuck(result, sampler, batches, cures)):
        yield from faults
    elif judges_mixing:
        yield from _of_mixing(result, batches, min(goal or _LOW_ESS, _LOW_ESS), cures.mixing)


def list_flagged(flags: np.ndarray) -> str:
    indices = np.flatnonzero(flags)
    return ", ".join(map(str, indices[:8])) + (", …" if len(indices) > 8 else "")


def _of_weights(result: Result, cures: Cures) -> Iterator[str]:
    if (rate := np.mean(result.means["num_nonfinite"])) > _MANY_FAILURES:
        yield (
            f"{rate:.2g} proposals a step had a NaN or +inf weight and were given none, so the "
            "draws lack any mass that lies there. Mend the model where it fails, as by more steps "
            "for an ODE solver, or return a log density of -inf there if the target has no mass."
            + host.last_rejection()
        )
    if (rate := np.mean(result.means.get("diverging", 0))) > MANY_DIVERGENCES:
        yield f"{rate:.0%} of the trajectories diverged. {cures.diverging}"
    if (rate := np.mean(result.means.get("unsolved", 0))) > _MOSTLY:
        yield (
            f"On {rate:.0%} of the trajectories a step did not land on the surface. If the model's "
            f"own rounding may exceed the tolerance, raise tolerance or {checks.USE_FLOAT64}."
        )
    if (rate := np.mean(result.means.get("nan_gradient", 0))) > 0:
        yield (
            f"On {rate:.2%} of the trajectories the gradient was NaN where the density is finite, "
            "so the draws lack that region. A jnp.where around sqrt, log or a division does this: "
            "guard the argument too, or use no gradient."
        )
    held = [
        np.abs(x).min() for x in trees.named(result.state, "logdensity") if x.dtype == np.float32
    ]
    if np.spacing(size := np.float32(max(filter(np.isfinite, held), default=0))) > _COARSE:
        yield (
            f"The log density is about {size:.0e} in size, too large for float32 to tell "
            f"proposals apart. Drop its constants, or {checks.USE_FLOAT64}."
        )


def _of_ladder(result: Result) -> list[str]:
    if "round_trips" not in result.means:
        return []
    rates, trips = result.swap_rates.mean(axis=0), result.round_trips
    if trips.min() > 0 and rates.min() > 0.05:
        return []
    cure = "Run longer" if rates.min() > 0.3 else "Raise num_temperatures until each is above 0.3"
    return [
        f"The ladder made {trips.min() or 'no'} round trips, so the modes' masses and log_evidence "
        f"cannot be trusted. Its lowest swap rate is {rates.min():.2g}. {cure}."
    ]


def _name(result: Result, index: int) -> str:
    found = mixing.column(jax.tree.map(lambda x: x[:, None], result.state.position), index)
    return "the log density" if found is None else found[0]


def _of_stuck(result: Result, sampler: Sampler, batches: Batches, cures: Cures) -> Iterator[str]:
    """Chains, kernels and coordinates that did not move, or not as far as float32 can show."""
    position, deviation = trees.take(result.state.position, 0), np.sqrt(batches.variance[:, :-1])
    leaves, middle = jax.tree.leaves(position), batches.means[..., :-1].mean(axis=1)
    dtypes = np.concatenate([np.full(x.size, x.dtype.str[1:]) for x in leaves])
    is_frozen = (deviation == 0) & np.char.startswith(dtypes, "f")
    is_coarse = (dtypes == "f4") & (
        deviation < _FEW_VALUES * np.spacing(np.abs(middle), dtype="f4")
    )
    if (is_frozen | is_coarse).any():
        must_move = ~np.concatenate(
            [np.ravel(x) for x in jax.tree.leaves(sampler.may_rest(position))]
        )
        is_frozen, is_coarse = is_frozen & must_move, is_coarse & must_move
    is_stuck = (result.means["is_accepted"] == 0) | (deviation == 0).all(axis=1)
    is_idle = np.any(result.means.get("part_is_accepted", [[1.0]]) == np.float64(0), axis=0)
    rounding = "If it is known to within a millionth of its size, subtract an offset or "
    rounding += f"{checks.USE_FLOAT64}."
    if is_stuck.any():
        yield (
            f"Chain {list_flagged(is_stuck)} never moved, whatever its effective sample size "
            f"says. {cures.stuck}"
            + (f" The position is in float32. {rounding}" if is_coarse.any() else "")
        )
    elif result.num_steps >= 10 * _FEW_STEPS and is_idle.any():
        yield (
            f"Kernel {list_flagged(is_idle)} of the combination, counting from 0, never moved. "
            + cures.idle
        )
    elif is_frozen.any():
        chain, index = np.argwhere(is_frozen)[0]
        yield (
            f"{_name(result, index)} never moved from {middle[chain, index]:.9g} in chain {chain}: "
            f"its steps are too short to change it. {cures.frozen}"
            + (f" It is in float32. {rounding}" if is_coarse[chain, index] else "")
        )
    elif is_coarse.all(axis=0).any():
        index = int(is_coarse.all(axis=0).argmax())
        yield (
            f"{_name(result, index)} is {middle[0, index]:.9g} ± {deviation[0, index]:.2g}, which "
            f"float32 cannot resolve. Subtract an offset from it, or {checks.USE_FLOAT64}."
        )


def _of_mixing(result: Result, batches: Batches, enough: float, cure: str | None) -> Iterator[str]:
    level, spread = batches.means[..., -1].mean(axis=1), np.sqrt(batches.variance[:, -1])
    best = int(level.argmax())
    if (is_low := level[best] - level > max(_FAR_BELOW, 5 * spread[best])).any():
        cure = cure or (
            f"Start every chain at the position of chain {best} in result.state, or use infer, "
            "which weighs the modes."
        )
        yield (
            f"Chain {list_flagged(is_low)} is up to {np.ptp(level):.3g} below chain {best} in log "
            f"density: it is in a minor mode, or has not arrived. {cure}"
        )
        return
    draws = result.draws if result.has_positions else None
    share = result.num_steps / batches.length  # a checkpoint of version 1 has no batch means
    has_draws = draws is not None and jax.tree.leaves(draws)[0].shape[1] >= min(
        batches.length, 1000
    )

    if has_draws and batches.means.shape[1] < 8:  # planned for a far longer run
        batches, share = Batches.of_draws(draws), 1

    draws = draws if has_draws else None
    found = mixing.worst(batches, draws, lambda x: x.ess < 2 * _LOW_ESS or x.r_hat > 1.03)
    if found.r_hat > _HIGH_R_HAT:
        found = mixing.worst(batches, draws, lambda _: True, is_thorough=True)
    ess = found.ess * share
    if found.r_hat > _HIGH_R_HAT and batches.length >= 5 * _FEW_STEPS:
        fault = (
            f"R-hat is {found.r_hat:.3f} for {_name(result, found.r_hat_at)}: the chains disagree."
        )
        yield f"{fault} {cure or _cure(result, batches, found.r_hat_at, ess)}"
    elif ess < enough:
        fault = (
            f"The effective sample size is only about {ess:.0f} for {_name(result, found.ess_at)}."
        )
        yield f"{fault} {cure or _cure(result, batches, found.ess_at, ess)}"


def _cure(result: Result, batches: Batches, index: int, ess: float) -> str:
    """Why the column mixes badly, as far as the run shows, and what to do."""
    means, longer = (
        batches.means[..., index],
        f"at least {np.ceil(2 * _LOW_ESS / max(ess, 1)):.0f} times as long",
    )
    within = mixing.screen(
        Batches(
            batches.length,
            (means - means.mean(1, keepdims=True))[..., None],
            batches.variance[:, [index]],
        )
    )[0][0]
    if len(means) > 1 and within > max(50 * len(means), 10 * ess):
        return (
            "Each mixes well by itself, so they sit in different modes. Use parallel_tempering, or "
            "a reference from learn."
        )
    rho = max(
        (x.reshape(len(x), -1)[:, 0].min() for x in trees.named(result.parameters, "rho")),
        default=0,
    )
    if rho > 0.99:
        return (
            f"The data are far sharper than the proposals, so rho is {rho:.6g} and steps are tiny. "
            "Give the sampler a reference from learn or laplace, or use infer."
        )
    if trees.named(result.parameters, "step_size") and (ridge := _ridge(batches, index)):
        return (
            f"It has a correlation of {ridge[1]:.6g} with {_name(result, ridge[0])}, which "
            'steps along the axes cannot follow. Use adapt="dense" and a longer warm-up, or infer.'
        )
    return f"Run {longer}, or use infer, which learns a better proposal."


def _ridge(batches: Batches, index: int) -> tuple[int, float] | None:
    """A coordinate that moves almost in step with this one, also from one batch to the next."""
    changes = np.diff(batches.means[..., :-1], axis=1).reshape(-1, batches.means.shape[-1] - 1)
    if index >= changes.shape[1] or len(changes) < 15:
        return None
    with np.errstate(all="ignore"):
        changes = changes / np.linalg.norm(changes, axis=0)
    correlations = np.nan_to_num(changes[:, index] @ changes) * (
        np.arange(changes.shape[1]) != index
    )
    other = int(np.abs(correlations).argmax())
    return (other, float(correlations[other])) if abs(correlations[other]) > 0.97 else None
