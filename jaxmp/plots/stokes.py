"""Pictures of the Stokes shape problem."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxmp.problems.stokes.problem import StokesShape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def stokes_fields(problem: StokesShape, q: ArrayLike) -> "Figure":
    """The flow and the scalar in the annulus of the shape q."""
    import matplotlib.pyplot as plt

    # The first angle is repeated to close the ring.
    nodes, velocity, scalar = (
        np.concatenate([field, field[:, :1]], axis=1) for field in problem.fields(q)
    )
    x, y = np.moveaxis(nodes, -1, 0)
    speed = np.linalg.norm(velocity, axis=-1)

    figure, axes = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="constrained")
    panels = [("Flow", speed, "speed |u|", "viridis"), ("Scalar", scalar, "θ", "magma")]
    for ax, (title, values, label, colors) in zip(axes, panels, strict=True):
        ax.fill(x[0], y[0], color="0.85")
        image = ax.pcolormesh(x, y, values, shading="gouraud", cmap=colors, rasterized=True)
        figure.colorbar(image, ax=ax, label=label)
        _frame(ax, problem, title)

    # Arrows at the nodes nearest to a square lattice, so that they are evenly spread.
    z, reach = (x + 1j * y).ravel(), float(problem.forward.outer_radius)
    ticks = np.linspace(-reach, reach, 21)
    lattice = (ticks + 1j * ticks[:, None]).ravel()
    nearest = np.abs(z - lattice[:, None]).argmin(axis=1)
    shown = nearest[(np.abs(z[nearest] - lattice) < 0.02 * reach) & (speed.flat[nearest] > 0)]
    if shown.size:
        u, v = velocity.reshape(-1, 2)[shown].T
        axes[0].quiver(z[shown].real, z[shown].imag, u, v, color="white", pivot="middle")
    return figure


def radius_quantiles(
    problem: StokesShape,
    draws: ArrayLike,
    quantiles: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
) -> "Figure":
    """Quantiles of the inner wall's radius at each angle, as shapes and as graphs.

    Args:
        problem: The problem that was sampled.
        draws: Positions, with the coefficients on the last axis. Other axes are pooled.
        quantiles: The levels to draw, from 0 to 1.
    """
    import matplotlib.pyplot as plt

    levels = np.sort(np.ravel(quantiles))
    if not (levels.size and np.all((levels >= 0) & (levels <= 1))):
        raise ValueError(f"quantiles is {levels.tolist()}; give one or more levels from 0 to 1.")
    if np.size(draws) == 0:
        raise ValueError("draws is empty; give at least one position.")
    angles = np.linspace(0, 2 * np.pi, 361)
    radii = np.asarray(problem.radius(draws, angles)).reshape(-1, len(angles))

    figure, (plane, graph) = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="constrained")
    for level, r in zip(levels, np.quantile(radii, levels, axis=0), strict=True):
        color = plt.get_cmap("viridis")(0.9 * level)
        plane.plot(r * np.cos(angles), r * np.sin(angles), color=color)
        graph.plot(np.degrees(angles), r, color=color, label=f"{100 * level:g}%")
    _frame(plane, problem, "Inner wall")
    graph.set(xlabel="angle (degrees)", ylabel="radius", title="Radius by angle")
    graph.set(xlim=(0, 360), xticks=range(0, 361, 90))
    figure.legend(title="quantile", loc="outside right center")
    return figure


def _frame(ax: "Axes", problem: StokesShape, title: str) -> None:
    """Label a view of the plane, and draw the outer wall and the quadrants."""
    reach, angles = float(problem.forward.outer_radius), np.linspace(0, 2 * np.pi, 361)
    ax.plot(reach * np.cos(angles), reach * np.sin(angles), color="black", linewidth=1)
    ax.plot([-reach, reach], [0, 0], [0, 0], [-reach, reach], color="0.5", lw=0.6, ls=":")
    ax.set(xlabel="x", ylabel="y", title=title, aspect="equal")
