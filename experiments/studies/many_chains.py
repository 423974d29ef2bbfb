"""Section 5.1: one multiproposal chain against many Metropolis chains."""

from typing import Any

import arviz
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxmp
from experiments.helpers import targets
from experiments.helpers.study import Study


def kept(x: jax.Array) -> dict:
    return {"x": x[:50], "pooled": jnp.stack([x.mean(), jnp.mean(x**2)])}


def errors(draws: np.ndarray, moments: Any, scales: Any = (1, 1)) -> dict:
    """The mean over the coordinates of each moment's absolute error."""
    draws = draws.astype(float)
    gaps = [np.abs(np.mean(draws**n, (0, 1)) - moments[n - 1]) / scales[n - 1] for n in (1, 2)]
    r_hat = float(arviz.rhat(draws[:1000, :, 0])) if len(draws) > 1 else None
    return {"first moment": gaps[0].mean(), "second moment": gaps[1].mean(), "R-hat": r_hat}


def cloud(study: Study, d: int, p: int) -> Any:
    """A random walk that was tuned at a typical point, so that its start is no part of that."""
    density, typical = targets.standard_normal, np.random.default_rng(0).normal(size=d)
    pilot = jaxmp.random_walk(density, num_proposals=p, step_size=2 / d**0.5)
    warmup = study.size(10, 1000, 1000)
    tuned = study.sample(f"pilot{d}-{p}", pilot, typical, num_steps=1, num_warmup=warmup)
    step_size = np.median(tuned.parameters["step_size"])
    return jaxmp.random_walk(density, num_proposals=p, step_size=step_size)


def from_start(study: Study, name: str, sampler: Any, start: np.ndarray, chains: int) -> dict:
    """The errors of each coordinate's moments, and of those pooled over all the coordinates."""
    steps = study.size(100, 10_000, 10_000)
    options = {"num_steps": steps, "num_warmup": 0, "thin": steps // 100 if chains > 1 else 1}
    draws = study.sample(name, sampler, start, num_chains=chains, keep=kept, **options).draws
    pooled = np.abs(draws["pooled"].mean(axis=(0, 1), dtype=float) - [0, 1])
    return errors(draws["x"], (0, 1)) | {"pooled first": pooled[0], "pooled second": pooled[1]}


def gaussian(study: Study, d: int) -> list[dict]:
    chains, p = study.size((4, 10), (1000, 1000), (10_000, 100_000))
    single = jaxmp.random_walk_metropolis(targets.standard_normal, step_size=2.38 / d**0.5)
    samplers = {"Metropolis": (single, chains), "multiproposal": (cloud(study, d, p), 1)}
    return [
        {"line": f"{name} from {start}", "size": d}
        | from_start(study, f"{name}{d}-{start}", sampler, np.full(d, start), n)
        for name, (sampler, n) in samplers.items()
        for start in (0, 1)
    ]


def larger_clouds(study: Study, d: int = 100) -> list[dict]:
    """Up to the paper's 100,000 proposals, in its lowest dimension."""
    return [
        {"p": p} | from_start(study, f"cloud{p}", cloud(study, d, p), np.ones(d), 1)
        for p in study.size((10,), *[(100, 1000, 10_000, 100_000)] * 2)
    ]


def mixture(study: Study, k: int) -> list[dict]:
    count, steps = study.size((4, 100), (10_000, 10_000), (10_000, 10_000))
    density, moments, rows = targets.mixture(k), targets.mixture_moments(k), []
    samplers = {
        "Metropolis": (jaxmp.random_walk_metropolis(density, cov=np.eye(2)), count),
        "multiproposal": (jaxmp.random_walk(density, num_proposals=count, cov=np.eye(2)), 1),
    }
    for name, (sampler, n) in samplers.items():
        options = {"num_steps": steps, "num_chains": n, "thin": 100 if n > 1 else 1}
        result = study.sample(f"{name}-mixture{k}", sampler, [0, 0], **options)
        rows.append({"line": name, "size": k} | errors(result.draws, moments, moments))
    return rows


def main(study: Study) -> None:
    dimensions = study.size((10,), *[(100, 200, 500, 1000)] * 2)
    components = study.size((10,), *[(10, 50, 100, 500, 1000)] * 2)
    gaussians = [row for d in dimensions for row in gaussian(study, d)]
    mixtures = [row for k in components for row in mixture(study, k)]
    study.table("absolute errors by dimension", gaussians)
    study.table("relative errors by mixture components", mixtures)
    study.table("absolute errors by proposals", larger_clouds(study))
    panels = (
        (gaussians, "pooled {}", "dimension", "Gaussian, pooled over coordinates"),
        (gaussians, "{} moment", "dimension", "Gaussian, each coordinate"),
        (mixtures, "{} moment", "components", "Mixture, relative"),
    )
    figure, axes = pyplot.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for pair, (rows, key, size, title) in zip(axes.T, panels, strict=True):
        for ax, moment in zip(pair, ("first", "second"), strict=True):
            for line in dict.fromkeys(row["line"] for row in rows):
                points = [(x["size"], x[key.format(moment)]) for x in rows if x["line"] == line]
                ax.loglog(*np.transpose(points), "o-" if "multi" in line else "s--", label=line)
            ax.set(xlabel=size, ylabel=f"error of the {moment} moment")
            ax.set_xticks(ticks := [x for x, _ in points], map(str, ticks))
            ax.set_xticks([], minor=True)
        pair[0].set_title(title)
        pair[0].legend()
    study.figure("many-chains", figure)


if __name__ == "__main__":
    main(Study("many-chains", __doc__))
