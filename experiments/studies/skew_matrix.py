"""Section 5.2.1: the skew-matrix posterior, and the sweep of rho and p."""

import arviz
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers import targets
from experiments.helpers.study import Study
from experiments.helpers.sweeps import crank_nicolson, sweep

PROBLEM = jaxmp.problems.skew_matrix()
RHOS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def squared_norm(result: jaxmp.Result) -> np.ndarray:
    return np.sum(result.draws**2, axis=-1, dtype=float)


def marginals(study: Study) -> None:
    rows = [{"sampler": "importance sampling", "E‖q‖²": targets.SKEW_SECOND_MOMENT.sum()}]
    for p, rho, steps in (("pCN", 0.99, 10**8), (100, 0.6, 10**7)):
        steps //= study.size(10**4, 10, 1)
        options = {"num_steps": steps, "thin": max(1, steps // 10**6), "adapt": False}
        result = study.sample(f"long-{p}", crank_nicolson(PROBLEM, p, rho), **options)
        values = squared_norm(result)
        rows.append(
            {
                "sampler": f"{p}, rho {rho}",
                "E‖q‖²": values.mean(),
                "error": arviz.mcse(values).item(),
                "acceptance": result.acceptance_rate[0],
            }
        )
    study.table("moments", rows)
    study.figure("marginals", jaxmp.plots.corner(result, labels=[f"$q_{i}$" for i in range(1, 7)]))


def paths(study: Study, runs: dict) -> None:
    """Autocorrelations, running means and traces of ‖q‖²."""
    figure, axes = pyplot.subplot_mosaic(
        "ab;cc;dd;ee", figsize=(10, 9), layout="constrained", height_ratios=(2, 1, 1, 1)
    )
    for p, rho in (key for key in runs if key[1] == 0.6 or key == ("pCN", 0.99)):
        x, label = squared_norm(runs[p, rho])[0], f"{p if p == 'pCN' else f'p = {p}'}, ρ = {rho}"
        power = np.abs(np.fft.rfft(x - x.mean(), 2 * len(x))) ** 2
        covariance = np.fft.irfft(power)[:200]
        axes["a"].plot(covariance / covariance[0], label=label)
        axes["b"].plot(np.cumsum(x) / np.arange(1, len(x) + 1), linewidth=1)
    axes["a"].set(xlabel="lag", ylabel="autocorrelation of ‖q‖²")
    axes["a"].legend()
    axes["b"].axhline(targets.SKEW_SECOND_MOMENT.sum(), color="black", linewidth=0.8)
    axes["b"].set(xlabel="steps", ylabel="running mean of ‖q‖² (black: exact)", ylim=(6, 9.5))
    for name, (p, rho) in zip("cde", (("pCN", 0.99), (100, 0.99), (100, 0.6)), strict=True):
        axes[name].plot(squared_norm(runs[p, rho])[0, :2000], linewidth=0.6)
        axes[name].set(title=f"{p if p == 'pCN' else f'p = {p}'}, ρ = {rho}", ylabel="‖q‖²")
    axes["e"].set_xlabel("steps")
    study.figure("paths", figure)


def main(study: Study) -> None:
    marginals(study)
    steps, counts = study.size(2000, 100_000, 100_000), ("pCN", 10, 25, 50, 100)
    grid = study.size((("pCN", 100), (0.6, 0.99)), (counts, RHOS), (counts, RHOS))
    runs = sweep(study, PROBLEM, *grid, lambda p, rho: {"num_steps": steps}, squared_norm)
    paths(study, runs)


if __name__ == "__main__":
    main(Study("skew-matrix", __doc__))
