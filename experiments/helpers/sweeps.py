"""The sweep of rho and p that the three inverse problems share."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import arviz
import numpy as np

import jaxmp
from experiments.helpers.study import Study


def crank_nicolson(problem: jaxmp.InverseProblem, p: int | str, rho: float) -> Any:
    if p == "pCN":
        return jaxmp.pcn(problem.loglikelihood, problem.prior, rho=rho)
    return jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=p, rho=rho)


def sweep(
    study: Study,
    problem: jaxmp.InverseProblem,
    counts: Iterable[int | str],
    rhos: Iterable[float],
    options: Callable[[Any, float], dict],
    statistic: Callable[[jaxmp.Result], np.ndarray] = lambda result: result.stats["lp"],
) -> dict[tuple[Any, float], jaxmp.Result]:
    """Run every pair, and write the table and the figure. Each chain's ESS is its own."""
    runs, rows = {}, []
    for p, rho in itertools.product(counts, rhos):
        sampler = crank_nicolson(problem, p, rho)
        run = runs[p, rho] = study.sample(f"{p}-{rho}", sampler, adapt=False, **options(p, rho))
        size = np.mean([float(arviz.ess(chain[None])) for chain in statistic(run)])
        rows.append(
            {
                "p": p,
                "rho": rho,
                "steps": run.num_steps,
                "acceptance": run.acceptance_rate.mean(),
                "steps per effective sample": run.num_steps / size,
            }
        )
    study.table("sweep", rows)
    study.figure("sweep", jaxmp.plots.sweep(runs, statistic=statistic))
    return runs
