"""Section 5.2.2: a flow from a passive scalar. The sweep, pair histograms and a prior draw."""

from typing import Any

import jax

import jaxmp
from experiments.helpers.study import Study
from experiments.helpers.sweeps import crank_nicolson, sweep
from experiments.studies.modes import first_four

BEST = (("pCN", 0.98), (16, 0.968), (64, 0.968))  # the paper's choices, which get longer runs
STEPS = {"pCN": 12_000, 8: 4000, 16: 3000, 64: 1500}


def main(study: Study) -> None:
    problem = jaxmp.problems.advection_diffusion()
    draw = problem.prior.sample(jax.random.key(0))
    study.figure("prior-draw", jaxmp.plots.advection_fields(problem, draw))
    starts = None
    if not study.arguments.tiny:  # one burn-in from the prior serves every run
        burn_in = study.sample(
            "burn-in", crank_nicolson(problem, 16, 0.9), num_steps=2000, num_chains=2
        )
        starts = burn_in.state.position

    def options(p: Any, rho: float) -> dict:
        default = STEPS[p] * (8 if (p, rho) in BEST else 1)
        steps, burn = study.size((20, 0), (default, 0), (100_000, 150_000))
        return {"num_steps": steps, "num_warmup": burn, "positions": starts, "keep": first_four}

    rhos = (0.8, 0.9, 0.95, 0.968, 0.98, 0.99, 0.995)
    grid = study.size((("pCN",), (0.98,)), (STEPS, (0.9, 0.968, 0.98, 0.995)), (STEPS, rhos))
    runs = sweep(study, problem, *grid, options)
    for p, rho in runs.keys() & BEST[::2]:
        labels = [f"q[{i}]" for i in range(4)]
        study.figure(f"pairs-{p}", jaxmp.plots.corner(runs[p, rho], labels=labels, bins=40))


if __name__ == "__main__":
    main(Study("advection-diffusion", __doc__))
