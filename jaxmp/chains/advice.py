"""Warnings about a finished run, each with its cure."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxmp.chains import export
from jaxmp.chains.result import Result
from jaxmp.support import host

_FEW_STEPS = 20  # below this, staying put proves nothing
_HIGH_R_HAT = 1.05
_COARSE = 0.03  # a gap between neighbouring log densities that distorts the weights by 3%


class SamplingWarning(UserWarning):
    """A run whose draws should not be trusted as they are."""


def complaints(result: Result, *, draws_are_positions: bool) -> Iterator[str]:
    is_stuck = result.means["is_accepted"] == 0
    is_idle = np.any(result.means.get("part_is_accepted", [[1.0]]) == np.float64(0), axis=0)
    leaves = jax.tree.leaves(result.draws)
    if draws_are_positions and leaves[0].shape[1] >= _FEW_STEPS:
        is_same = [(x == x[:, :1]).reshape(len(x), -1).all(axis=1) for x in _few(leaves, 20)]
        is_stuck |= np.all(is_same, axis=0)
    if result.num_steps >= _FEW_STEPS and is_stuck.any():
        yield (
            f"Chain {list_flagged(is_stuck)} never moved, whatever its effective sample size "
            "says. Warm up for longer, move rho nearer to (but below) 1, or lower step_size."
        )
    elif result.num_steps >= 10 * _FEW_STEPS and is_idle.any():
        yield (
            f"Kernel {list_flagged(is_idle)} of the combination, counting from 0, never moved. "
            "Check its density, warm up for longer, or shorten its steps."
        )
    if (rate := np.mean(result.means["num_nonfinite"])) > 0.1:
        yield (
            f"{rate:.2g} proposals a step had a NaN or +inf weight and were given none. Mend the "
            "model where it fails, or return -inf there if the target has no mass."
            + host.last_rejection()
        )
    if (rate := np.mean(result.means.get("diverging", 0))) > 0.01:
        yield f"{rate:.0%} of the trajectories diverged. Lower step_size, or reparametrise."
    values = np.abs(result.state.logdensity)
    if values.dtype == np.float32 and np.spacing(values.min()) > _COARSE:
        yield (
            f"The log density is about {values.min():.0e} in size, too large for float32 to tell "
            'proposals apart. Drop its constants, or jax.config.update("jax_enable_x64", True).'
        )
    if not is_stuck.any() and (worst := _worst_r_hat(result)) is not None:
        yield (
            f"R-hat is {worst[0]:.3g} for {worst[1]}: the chains disagree. Run longer, or if "
            "they sit in different modes use parallel_tempering."
        )


def list_flagged(flags: np.ndarray) -> str:
    indices = np.flatnonzero(flags)
    return ", ".join(map(str, indices[:8])) + (", …" if len(indices) > 8 else "")


def _few(leaves: list[np.ndarray], count: int) -> list[np.ndarray]:
    """About `count` draws of each chain, so that checks cost little."""
    return [x[:, :: max(1, x.shape[1] // count)] for x in leaves]


def _worst_r_hat(result: Result) -> tuple[float, str] | None:
    """The highest R-hat of the first coordinates and the log density, if it is too high."""
    columns = export.columns(result.draws, 24)
    if not columns or len(result.acceptance_rate) < 2:
        return None
    if "lp" in result.stats:
        columns["the log density"] = result.stats["lp"]
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that are each constant
        values = [
            (float(export.arviz().rhat(x[:64].astype(float))), name)
            for name, x in zip(columns, _few(list(columns.values()), 2000), strict=True)
            if x.shape[1] >= 100 and np.any(x[:64] != x[0, 0])
        ]
    return max((value for value in values if value[0] > _HIGH_R_HAT), default=None)
