"""Sample one of the built-in problems, and save draws and pictures."""

import argparse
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

_SHOWN = 6  # coefficients in the summary and the corner plot
_ESS = 400


class _Command(NamedTuple):
    help: str
    problem: Callable[[], Any]
    defaults: dict[str, int]  # of mpCN
    infers: bool  # unless a flag asks for mpCN
    figures: Callable[[Any, np.ndarray], dict[str, Any]]  # from draws shaped (chain, draw, d)


_COMMANDS = {
    "skew-matrix": _Command(
        "six entries of a skew-symmetric matrix from two data (seconds)",
        problems.skew_matrix,
        {"proposals": 100, "steps": 100_000, "warmup": 1000, "chains": 4, "thin": 2},
        False,
        lambda problem, draws: {},
    ),
    "advection-diffusion": _Command(
        "a flow of 196 coefficients from a scalar at two sensors (minutes)",
        problems.advection_diffusion,
        {"proposals": 16, "steps": 100_000, "warmup": 5000, "chains": 2, "thin": 10},
        True,
        lambda problem, draws: {"fields": plots.advection_fields(problem, draws[0, -1])},
    ),
    "stokes-shape": _Command(
        "an inner wall of 320 coefficients from four scalar variances (minutes)",
        problems.stokes_shape,
        {"proposals": 8, "steps": 12_000, "warmup": 1000, "chains": 2, "thin": 2},
        True,
        lambda problem, draws: {
            "fields": plots.stokes_fields(problem, draws[0, -1]),
            "radius": plots.radius_quantiles(problem, draws),
        },
    ),
    "poisson": _Command(
        "64 conductivities from 169 values of a potential (minutes)",
        problems.poisson,
        {"proposals": 16, "steps": 20_000, "warmup": 5000, "chains": 2, "thin": 10},
        True,
        lambda problem, draws: {"fields": plots.field({"ln θ": problem.log_coefficient(draws)})},
    ),
}
_MPCN_FLAGS = {
    "proposals": (1, "proposals in each step's cloud"),
    "steps": (1, "steps of each chain after warm-up"),
    "warmup": (0, "steps to tune on and discard"),
    "chains": (1, "independent chains, each from a prior draw"),
    "thin": (1, "store one draw in this many"),
    "temperatures": (1, "levels of parallel tempering; each costs as much as a chain"),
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
        sub.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="random seed (0)")
        sub.add_argument(
            "--ess",
            type=_whole(1, 100_000),
            metavar="N",
            help=f"stop at this effective sample size ({_ESS}; mpCN takes all its steps)",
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
        remark = "Any of these replaces infer with mpCN." if command.infers else None
        group = sub.add_argument_group("mpCN", remark)
        for flag, (minimum, meaning) in _MPCN_FLAGS.items():
            meaning += f" ({command.defaults.get(flag, 1)})"
            group.add_argument(f"--{flag}", type=_whole(minimum), metavar="N", help=meaning)
        group.add_argument("--rho", type=float, help="hold rho, from 0 to 1, at this (tuned)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    output = arguments.output = arguments.output.expanduser()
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
            result = _run(problem, command, arguments)
    except ValueError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    if result.draws.shape[1]:
        _report(result, problem, command, output)
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    return 0 if result.is_complete else 130


def _run(problem: Any, command: _Command, arguments: argparse.Namespace) -> jaxmp.Result:
    """`infer` saves below the checkpoint's folder, so that a run of mpCN there can be told."""
    given = {flag: value for flag, value in vars(arguments).items() if value is not None}
    folder = arguments.checkpoint and pathlib.Path(arguments.checkpoint).expanduser()
    is_mpcn = given.keys() & {*_MPCN_FLAGS, "rho"} or (folder and (folder / "head.npz").exists())
    if command.infers and not is_mpcn:
        if folder and (old := folder / "default").exists() and not (folder / "infer").exists():
            print(f"{old} is from version 0.1: jaxmp.load opens it, and infer begins afresh.")
        key, ess = jax.random.key(arguments.seed), arguments.ess or _ESS
        return jaxmp.infer(key, problem, ess=ess, checkpoint=folder and folder / "infer")
    filled = vars(arguments) | {"temperatures": 1} | command.defaults | given
    return _mpcn(problem, argparse.Namespace(**filled))


def _mpcn(problem: Any, arguments: argparse.Namespace) -> jaxmp.Result:
    if arguments.steps < arguments.thin:
        raise ValueError(f"--steps {arguments.steps} would store nothing: lower --thin.")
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
        until_ess=arguments.ess,
        checkpoint=arguments.checkpoint,
    )


def _report(result: jaxmp.Result, problem: Any, command: _Command, output: pathlib.Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    result.replace(draws={"q": result.draws}).save(output / "posterior.nc")
    first = {"q": result.draws[..., :_SHOWN]}
    print(result)
    print(result.replace(draws=first).summary().to_string())
    with np.printoptions(precision=3, suppress=True):
        if result.num_evaluations is not None:
            print(f"evaluations: {result.num_evaluations:,}")
        if result.modes is not None and len(result.modes) > 1:
            print(result.modes.to_string())
        if "rho" in result.parameters:
            print("rho:", result.parameters["rho"])
        if "swap_rates" in result.means:
            print("swap rates:", result.swap_rates.mean(axis=0), "round trips:", result.round_trips)
            print("log evidence:", result.log_evidence, "±", result.log_evidence_error)
    figures = {"corner": plots.corner(first)} | command.figures(problem, result.draws)
    for name, figure in figures.items():
        figure.savefig(output / f"{name}.png", dpi=100)
    print(f"Wrote posterior.nc, {', '.join(f'{name}.png' for name in figures)} to {output}")
