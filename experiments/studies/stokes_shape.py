"""Section 5.2.3: an inner wall from four variances. The sweep, running means and shapes."""

from typing import Any

import jax
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers.study import Study
from experiments.helpers.sweeps import NUM_CHAINS, beyond, crank_nicolson, sweep


def main(study: Study) -> None:
    problem = jaxmp.problems.stokes_shape()

    def keep(q: jax.Array) -> dict:
        return {"q": q, "area": problem.enclosed_area(q), "angle": problem.principal_angle(q)}

    def options(p: Any, rho: float) -> dict:
        steps, burn = study.size((20, 0), (4000 if p == "pCN" else 1000, 100), (5000, 5000))
        return {"num_steps": steps, "num_warmup": burn, "positions": starts, "keep": keep}

    lengths = {"num_steps": 1, "num_warmup": study.size(0, 1000, 1000), "num_chains": NUM_CHAINS}
    starts = study.sample("burn-in", crank_nicolson(problem, "pCN", 0.9), **lengths).state.position
    counts, rhos = ("pCN", 8), (0.3, 0.5, 0.7, 0.8, 0.917, 0.968, 0.99)
    grid = study.size(((8,), (0.917,)), (counts, rhos), (counts, rhos))
    runs = sweep(study, problem, *grid, options)
    beyond(study, problem, runs, (8, 0.917), gradient=False)
    areas = [{"p": p, "rho": rho, "area": x.draws["area"].mean()} for (p, rho), x in runs.items()]
    study.table("mean area", areas)

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax, name in zip(axes, ("area", "angle"), strict=True):
        for (p, rho), run in runs.items():
            means = np.cumsum(run.draws[name].mean(axis=0)) / np.arange(1, run.num_steps + 1)
            style = {"color": f"C{grid[1].index(rho)}", "linestyle": "--" if p == "pCN" else "-"}
            ax.plot(means, linewidth=1, label=f"ρ = {rho}" if p == 8 else None, **style)
    axes[0].set(xlabel="steps", ylabel="running mean of the enclosed area", ylim=(3.3, 4.2))
    axes[1].set(xlabel="steps", ylabel="running mean of the principal angle")
    axes[1].legend(ncols=2, title="solid: p = 8, dashed: pCN")
    study.figure("running-means", figure)
    shapes = runs[8, 0.917].draws["q"]
    study.figure("radius", jaxmp.plots.radius_quantiles(problem, shapes))
    study.figure("fields", jaxmp.plots.stokes_fields(problem, shapes[0, -1]))


if __name__ == "__main__":
    main(Study("stokes-shape", __doc__))
