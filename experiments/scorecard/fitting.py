"""One problem and one seed, in a process that has compiled nothing."""

import json
import math
import pathlib
import resource
import time
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxmp
from experiments.helpers.measure import Row
from experiments.scorecard.problems import Problem, catalogue
from jaxmp.results.export import arviz

_CHANGE = 1e-3  # of the data, for the second fit


def by_infer(problem: Problem, seed: int, change: float) -> tuple[Any, Row, jaxmp.Result]:
    result = jaxmp.infer(jax.random.key(seed), *problem.pose(change), **problem.options)
    row = {"evaluations": result.num_evaluations, "method": result.method}
    return result.draws, row | {"warnings": list(result.warnings)}, result


def by_nuts(problem: Problem, seed: int, change: float) -> tuple[Any, Row, None]:
    kernel = NUTS(problem.numpyro_model(change))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return jax.device_get(mcmc.get_samples(group_by_chain=True)), {}, None


def by_pymc(problem: Problem, seed: int, change: float, sampler: str) -> tuple[Any, Row, None]:
    """Four chains in turn, with the sampler's own defaults. Warm-up's gradients count."""
    if sampler == "nutpie":
        import nutpie

        compiled = nutpie.compile_pymc_model(problem.pymc_model(change))
        data = nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)
    else:
        import pymc

        options = {"chains": 4, "cores": 1, "random_seed": seed, "discard_tuned_samples": False}
        with problem.pymc_model(change):
            data = pymc.sample(nuts_sampler="pymc", progressbar=False, **options)
    steps = (x["n_steps"].sum() for x in (data.warmup_sample_stats, data.sample_stats))
    row = {"evaluations": int(sum(steps)), "warnings": []}
    if count := int(data.sample_stats["diverging"].sum()):
        row["warnings"].append(f"{count} divergences")
    return {k: x.values for k, x in data.posterior.items() if not k.endswith("__")}, row, None


_FITS = {"infer": by_infer, "NUTS": by_nuts} | {
    x: partial(by_pymc, sampler=x) for x in ("nutpie", "pm.sample")
}


def _seconds() -> float:
    """Of the CPU, with those of any compiler that was run."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _score(problem: Problem, draws: Any, result: jaxmp.Result | None) -> Row:
    """The worst watched mean, and the least ESS of everything that varies."""
    row, leaves = {}, jax.tree.leaves(draws)
    if problem.mean is not None:
        leaves.append(problem.watched(draws))
        row["error"] = np.max(np.abs(leaves[-1].mean(axis=(0, 1)) - problem.mean) / problem.sd)
    scalars = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in leaves], -1)
    sizes = [float(arviz().ess(x)) for x in np.moveaxis(scalars, -1, 0) if np.ptp(x) > 0]
    row["ess"] = min(sizes, default=0.0)
    if result is not None and problem.log_evidence is not None:
        row["log_z_gap"] = float(result.log_evidence) - problem.log_evidence
        row["log_z_error"] = float(result.log_evidence_error)
    return row


def _allow(seconds: float) -> None:
    """The system ends this process with SIGXCPU after so many more CPU seconds."""
    most = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time() + seconds), most))


def main(name: str, method: str, seed: int, again: bool, limit: float, output: str) -> None:
    """Writes the row to `output` as it grows, so that a second fit cannot lose the first."""
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    arviz(), jax.devices()  # these belong to the import
    problem, fit = catalogue()[name](), _FITS[method]

    def timed(seed: int, change: float) -> tuple[Any, float]:
        problem.simulator_seconds.clear()
        _allow(limit)
        began, outcome = _seconds(), fit(problem, seed, change)
        seconds = _seconds() - began - sum(problem.simulator_seconds)
        _allow(limit)
        return outcome, seconds

    (draws, row, result), seconds = timed(seed, 0.0)
    row["seconds"] = seconds
    if problem.simulator_seconds:
        row["simulator_seconds"] = sum(problem.simulator_seconds)
    row |= _score(problem, draws, result)
    pathlib.Path(output).write_text(json.dumps(row))
    if again:
        row["again_seconds"] = timed(seed + 1000, _CHANGE)[1]
        pathlib.Path(output).write_text(json.dumps(row))
