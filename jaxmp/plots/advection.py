"""Pictures of the advection-diffusion problem."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmp.problems.advection.problem import AdvectionDiffusion, Flow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def advection_fields(
    problem: AdvectionDiffusion, q: Flow, *, time: float | None = None, resolution: int = 128
) -> "Figure":
    """Speed with streamlines, vorticity, and the solute with the sensors, for one flow `q`.

    Args:
        problem: from `jaxmp.problems.advection_diffusion`.
        q: the flow's coefficients.
        time: when to show the solute. By default, at the latest observation.
        resolution: grid points along each side.
    """
    import matplotlib.pyplot as plt

    if not isinstance(problem, AdvectionDiffusion):
        raise ValueError("problem must come from jaxmp.problems.advection_diffusion().")
    time = float(problem.forward.times.max()) if time is None else time
    scalar = _closed(np.asarray(problem.scalar(q, time, resolution=resolution)))
    if not np.isfinite(scalar).all():
        raise ValueError("q has no solution at this time: pass finite values, or raise max_steps.")
    u, v = map(_closed, np.moveaxis(np.asarray(problem.velocity(q, resolution=resolution)), -1, 0))
    vorticity = _closed(np.asarray(problem.vorticity(q, resolution=resolution)))
    limit = np.abs(vorticity).max() or 1.0
    x = np.linspace(0, 1, resolution + 1)

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    panels: list[tuple[str, str, np.ndarray, dict]] = [
        ("Speed", "‖u‖", np.hypot(u, v), {"cmap": "viridis", "vmin": 0}),
        ("Vorticity", "∇ × u", vorticity, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
        (f"Scalar at t = {time:.3g}", "θ", scalar, {"cmap": "magma"}),
    ]
    for ax, (title, symbol, values, colours) in zip(axes, panels, strict=True):
        image = ax.pcolormesh(x, x, values, shading="nearest", rasterized=True, **colours)
        figure.colorbar(image, ax=ax, label=symbol)
        ax.set(title=title, xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes[0].streamplot(x, x, u, v, color="white", linewidth=0.5, density=0.8, arrowsize=0.7)
    sensors = np.asarray(problem.forward.sensors) % 1
    axes[2].plot(*sensors.T, "o", color="cyan", mec="black", clip_on=False, label="sensors")
    axes[2].legend(loc="upper right")
    return figure


def _closed(field: np.ndarray) -> np.ndarray:
    """A periodic field with its far edges added, and y down the rows as Matplotlib wants."""
    return np.pad(field, (0, 1), mode="wrap").T
