"""Sample one of the paper's problems with mpCN, and save draws and pictures."""

import argparse
import dataclasses
import os
import pathlib
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmp
from jaxmp import plots, problems
from jaxmp.chains import export

_SHOWN = 6  # coefficients in the summary and the corner plot


class _Command(NamedTuple):
    help: str
    problem: Callable[[], Any]
    defaults: dict[str, int]
    figures: Callable[[Any, np.ndarray], dict[str, Any]]  # from draws shaped (chain, draw, d)


_COMMANDS = {
    "skew-matrix": _Command(
        "six entries of a skew-symmetric matrix from two data (seconds)",
        problems.skew_matrix,
        {"proposals": 100, "steps": 100_000, "warmup": 1000, "chains": 4, "thin": 2},
        lambda problem, draws: {},
    ),
    "advection-diffusion": _Command(
        "a flow of 196 coefficients from a scalar at two sensors (about 3 minutes)",
        problems.advection_diffusion,
        {"proposals": 16, "steps": 100_000, "warmup": 5000, "chains": 2, "thin": 10},
        lambda problem, draws: {"fields": plots.advection_fields(problem, draws[0, -1])},
    ),
    "stokes-shape": _Command(
        "an inner wall of 320 coefficients from four scalar variances (about 3 minutes)",
        problems.stokes_shape,
        {"proposals": 8, "steps": 12_000, "warmup": 1000, "chains": 2, "thin": 2},
        lambda problem, draws: {
            "fields": plots.stokes_fields(problem, draws[0, -1]),
            "radius": plots.radius_quantiles(problem, draws),
        },
    ),
}


def _whole(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not minimum <= int(text) <= maximum:
            raise argparse.ArgumentTypeError(f"give a whole number from {minimum} to {maximum}")
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxmp", description=__doc__)
    commands = parser.add_subparsers(dest="problem", required=True, title="problems")
    for name, command in _COMMANDS.items():
        sub = commands.add_parser(name, help=command.help, description=f"Infer {command.help}.")
        sub.set_defaults(**command.defaults)
        for flag, minimum, meaning in (
            ("proposals", 1, "proposals in each step's cloud"),
            ("steps", 1, "steps of each chain after warm-up"),
            ("warmup", 0, "steps to tune on and discard"),
            ("chains", 1, "independent chains, each from a prior draw"),
            ("thin", 1, "store one draw in this many"),
        ):
            sub.add_argument(
                f"--{flag}", type=_whole(minimum), metavar="N", help=f"{meaning} (%(default)s)"
            )
        sub.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="random seed (0)")
        sub.add_argument("--rho", type=float, help="hold rho, from 0 to 1, at this (tuned)")
        sub.add_argument(
            "--temperatures",
            type=_whole(1),
            default=1,
            metavar="N",
            help="levels of parallel tempering; each costs as much as a chain (1: none)",
        )
        sub.add_argument(
            "--output",
            type=pathlib.Path,
            default=pathlib.Path("results", name),
            metavar="DIR",
            help="folder for posterior.nc and the pictures, which replace any there (%(default)s)",
        )
        sub.add_argument(
            "--checkpoint", metavar="DIR", help="save here as it runs, and go on from what is here"
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    output = arguments.output = arguments.output.expanduser()
    if arguments.steps < arguments.thin:
        parser.error(f"--steps {arguments.steps} would store nothing: lower --thin.")
    try:
        output.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=output).close()
    except OSError as error:
        parser.error(f"--output {output} cannot be written ({error.strerror}): give another.")
    command = _COMMANDS[arguments.problem]
    problem = command.problem()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxmp.SamplingWarning)
            result = _sample(problem, arguments)
    except ValueError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    if result.draws.shape[1]:
        _report(result, problem, command, output)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    return 0 if result.is_complete else 130


def _sample(problem: Any, arguments: argparse.Namespace) -> jaxmp.Result:
    sampler: Any = jaxmp.mpcn(
        problem.loglikelihood,
        problem.prior,
        num_proposals=arguments.proposals,
        rho=0.9 if arguments.rho is None else arguments.rho,
    )
    if arguments.temperatures > 1:
        sampler = jaxmp.parallel_tempering(sampler, num_temperatures=arguments.temperatures)
    return jaxmp.sample(
        jax.random.key(arguments.seed),
        sampler,
        num_steps=arguments.steps,
        num_warmup=arguments.warmup,
        adapt=arguments.rho is None,
        num_chains=arguments.chains,
        thin=arguments.thin,
        checkpoint=arguments.checkpoint,
    )


def _report(result: jaxmp.Result, problem: Any, command: _Command, output: pathlib.Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    partial = output / "posterior.nc.new"
    export.to_arviz({"q": result.draws}, result.stats).to_netcdf(str(partial), engine="h5netcdf")
    os.replace(partial, output / "posterior.nc")
    first = {"q": result.draws[..., :_SHOWN]}
    print(result)
    print(dataclasses.replace(result, draws=first).summary().to_string())
    with np.printoptions(precision=3, suppress=True):
        print("rho:", result.parameters["rho"])
        if "swap_rates" in result.means:
            print("swap rates:", result.swap_rates.mean(axis=0), "round trips:", result.round_trips)
            print("log evidence:", result.log_evidence, "±", result.log_evidence_error)
    figures = {"corner": plots.corner(first)} | command.figures(problem, result.draws)
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=100)
    print(f"Wrote posterior.nc, {', '.join(f'{name}.png' for name in figures)} to {output}")
