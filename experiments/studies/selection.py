"""The paper's open question: the selection rules as p grows, and the weighted estimate.

The target is a standard normal in 10 dimensions. A cost is the variance of a chain's estimate of
the mean, times its length: the steps that it takes to match one independent draw.
"""

from typing import Any

import jax
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers.study import Study
from experiments.helpers.targets import standard_normal

D = 10


def itself(x: jax.Array) -> jax.Array:
    return x


def costs(study: Study, name: str, sampler: Any) -> dict:
    chains, steps = study.size((2, 50), (64, 2000), (256, 20_000))
    starts = np.random.default_rng(0).normal(size=(chains, D))
    result = study.sample(name, sampler, positions=starts, num_steps=steps)
    plain, weighted = (steps * np.mean(x**2) for x in (result.draws.mean(axis=1), result.estimate))
    rate = result.acceptance_rate.mean()
    return {"acceptance": rate, "plain": plain, "weighted": weighted, "gain": plain / weighted}


def gains(study: Study) -> list[dict]:
    """The weighted estimate for other samplers."""
    wide, shared = jaxmp.Gaussian(np.zeros(D), 1.3), {"observable": itself}
    likelihood = lambda x: standard_normal(x) - wide.logdensity(x)  # noqa: E731
    trajectory = {"num_proposals": 8, "step_size": 0.5, **shared}
    samplers = {
        "pcn": jaxmp.pcn(likelihood, wide, **shared),
        "mpcn, p = 64": jaxmp.mpcn(likelihood, wide, num_proposals=64, **shared),
        "independence, p = 64": jaxmp.independence(
            standard_normal, wide, num_proposals=64, **shared
        ),
        "simplicial, p = 10": jaxmp.simplicial(standard_normal, num_proposals=10, **shared),
        "mhmc, p = 8": jaxmp.mhmc(standard_normal, **trajectory),
        "mhmc_resampling, p = 8": jaxmp.mhmc_resampling(standard_normal, **trajectory),
    }
    names = list(samplers)[: study.size(1, None, None)]
    return [{"sampler": name} | costs(study, name.split(",")[0], samplers[name]) for name in names]


def main(study: Study) -> None:
    rows, counts = [], study.size((2,), (1, 4, 16, 64), (1, 2, 4, 16, 64, 256, 1024))
    figure, ax = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    for i, rule in enumerate((jaxmp.Barker(), jaxmp.Metropolis(), jaxmp.ForcedMove())):
        name = type(rule).__name__
        for p in counts:
            options = {"selection": rule, "observable": itself, "cov": np.eye(D)}
            sampler = jaxmp.random_walk(standard_normal, num_proposals=p, **options)
            rows.append({"rule": name, "p": p} | costs(study, f"{name}{p}", sampler))
        for kind, style in (("plain", "o-"), ("weighted", "x--")):
            values = [row[kind] for row in rows[-len(counts) :]]
            ax.loglog(counts, values, style, color=f"C{i}", label=f"{name}, {kind}")
    ax.set(xlabel="proposals", ylabel="steps per independent draw")
    ax.legend()
    study.table("rules", rows)
    study.figure("selection", figure)
    study.table("weighted estimate", gains(study))


if __name__ == "__main__":
    main(Study("selection", __doc__))
