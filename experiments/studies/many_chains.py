"""Section 5.1: one multiproposal chain against many Metropolis chains."""

from typing import Any

import arviz
import jax
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers import targets
from experiments.helpers.study import Study


def first_twenty(x: jax.Array) -> jax.Array:
    return x[:20]


def errors(result: jaxmp.Result, moments: Any, scales: Any = (1, 1)) -> dict:
    draws = result.draws.astype(float)
    gaps = [np.abs(np.mean(draws**n, (0, 1)) - moments[n - 1]) / scales[n - 1] for n in (1, 2)]
    r_hat = float(arviz.rhat(draws[..., 0])) if len(draws) > 1 else None
    return {"first moment": gaps[0].mean(), "second moment": gaps[1].mean(), "R-hat": r_hat}


def gaussian(study: Study, d: int) -> list[dict]:
    chains, p, steps = study.size((4, 10, 100), (200, 200, 4000), (10_000, 100_000, 10_000))
    density, typical = targets.standard_normal, np.random.default_rng(0).normal(size=d)
    pilot = jaxmp.random_walk(density, num_proposals=p, step_size=2 / d**0.5)
    tuned = study.sample(f"pilot{d}", pilot, typical, num_steps=1, num_warmup=steps // 10)
    step_size = np.median(tuned.parameters["step_size"])
    samplers = {
        "Metropolis": (jaxmp.random_walk_metropolis(density, step_size=2.38 / d**0.5), chains),
        "multiproposal": (jaxmp.random_walk(density, num_proposals=p, step_size=step_size), 1),
    }
    rows = []
    for name, (sampler, n) in samplers.items():
        options = {"num_steps": steps, "num_warmup": 0, "num_chains": n, "keep": first_twenty}
        for start in (0, 1):
            thin = steps // 100 if n > 1 else 1
            result = study.sample(
                f"{name}{d}-{start}", sampler, np.full(d, start), thin=thin, **options
            )
            rows.append({"line": f"{name} from {start}", "size": d} | errors(result, (0, 1)))
    return rows


def mixture(study: Study, k: int) -> list[dict]:
    count, steps = study.size((4, 100), (1000, 5000), (10_000, 10_000))
    density, moments, rows = targets.mixture(k), targets.mixture_moments(k), []
    samplers = {
        "Metropolis": (jaxmp.random_walk_metropolis(density, cov=np.eye(2)), count),
        "multiproposal": (jaxmp.random_walk(density, num_proposals=count, cov=np.eye(2)), 1),
    }
    for name, (sampler, n) in samplers.items():
        options = {"num_steps": steps, "num_chains": n, "thin": 20 if n > 1 else 1}
        result = study.sample(f"{name}-mixture{k}", sampler, [0, 0], **options)
        rows.append({"line": name, "size": k} | errors(result, moments, moments))
    return rows


def main(study: Study) -> None:
    dimensions = study.size((10,), (100, 1000), (100, 500, 1000))
    components = study.size((10,), (10, 100, 1000), (10, 50, 100, 500, 1000))
    parts = {
        "dimension": [row for d in dimensions for row in gaussian(study, d)],
        "mixture components": [row for k in components for row in mixture(study, k)],
    }
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for pair, (size, rows), kind in zip(axes, parts.items(), ("absolute", "relative"), strict=True):
        study.table(f"{kind} errors by {size}", rows)
        for ax, moment in zip(pair, ("first moment", "second moment"), strict=True):
            for line in dict.fromkeys(row["line"] for row in rows):
                points = [(row["size"], row[moment]) for row in rows if row["line"] == line]
                ax.loglog(*np.transpose(points), "o-", label=line)
            ax.set(xlabel=size, ylabel=f"{kind} error of the {moment}")
        pair[0].legend()
    study.figure("many-chains", figure)


if __name__ == "__main__":
    main(Study("many-chains", __doc__))
