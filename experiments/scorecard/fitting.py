"""One problem and one seed, in a process that has compiled nothing."""

import json
import math
import pathlib
import resource
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxmp
from experiments.helpers.measure import Row
from experiments.scorecard.peers import PEERS
from experiments.scorecard.problems import Problem, catalogue, least_ess
from jaxmp.results.export import arviz

_CHANGE = 1e-3  # of the data, for the second fit


def by_infer(problem: Problem, seed: int, change: float) -> tuple[Any, Row, jaxmp.Result]:
    result = jaxmp.infer(jax.random.key(seed), *problem.pose(change), **problem.options)
    row = {"evaluations": result.num_evaluations, "method": result.method}
    return result.draws, row | {"warnings": list(result.warnings)}, result


def _seconds() -> float:
    """Of the CPU, with those of any compiler that was run."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _score(problem: Problem, draws: Any, result: jaxmp.Result | None) -> Row:
    """The worst watched mean, and the least ESS of everything that varies."""
    row, leaves = {}, jax.tree.leaves(draws)
    if problem.mean is not None:
        leaves.append(problem.watched(draws))
        row["error"] = np.max(np.abs(leaves[-1].mean(axis=(0, 1)) - problem.mean) / problem.sd)
    row["ess"] = least_ess(leaves)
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
    problem, fit = catalogue()[name](), PEERS.get(method, by_infer)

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
