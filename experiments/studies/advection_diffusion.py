"""Section 5.2.2: a flow from a passive scalar. The sweep, pair histograms and a prior draw."""

from typing import Any

import jax
import numpy as np

import jaxmp
from experiments.helpers.study import Study
from experiments.helpers.sweeps import NUM_CHAINS, beyond, crank_nicolson, sweep
from experiments.studies.modes import first_four

PAIRS = (("pCN", 0.98), (64, 0.968))  # the paper's choices
STEPS = {"pCN": 30_000, 8: 8000, 16: 5000, 64: 3000}
RHOS = (0.9, 0.93, 0.95, 0.968, 0.98, 0.99, 0.995)


def main(study: Study) -> None:
    problem = jaxmp.problems.advection_diffusion()
    draw = problem.prior.sample(jax.random.key(0))
    study.figure("prior-draw", jaxmp.plots.advection_fields(problem, draw))
    # One burn-in serves every run. Some chains from the prior end in a minor mode: drop those.
    lengths = {"num_steps": study.size(20, 1000, 1000), "num_warmup": study.size(0, 4000, 4000)}
    burn_in = study.sample(
        "burn-in", crank_nicolson(problem, "pCN", 0.9), num_chains=3 * NUM_CHAINS, **lengths
    )
    starts = burn_in.state.position[np.argsort(-burn_in.stats["lp"].mean(axis=1))[:NUM_CHAINS]]

    def options(p: Any, rho: float) -> dict:
        steps, burn = study.size((20, 0), (STEPS[p], 0), (100_000, 150_000))
        return {"num_steps": steps, "num_warmup": burn, "positions": starts, "keep": first_four}

    grid = study.size(((16,), (0.968,)), (STEPS, RHOS), (STEPS, RHOS))
    runs = sweep(study, problem, *grid, options)
    beyond(study, problem, runs, (16, 0.968), gradient=True)
    for p, rho in runs.keys() & PAIRS:
        labels = [f"q[{i}]" for i in range(4)]
        study.figure(f"pairs-{p}", jaxmp.plots.corner(runs[p, rho], labels=labels, bins=40))


if __name__ == "__main__":
    main(Study("advection-diffusion", __doc__))
