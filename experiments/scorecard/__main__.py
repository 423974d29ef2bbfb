"""Run `infer` on the open problems, each in a fresh process in float64, beside stored figures.

The error is that of the worst mean, in the reference's standard deviations. Seconds are of the CPU,
without the import or the simulator. The stored seconds are of another day: for a ratio that can be
trusted, use --against.
"""

import argparse
import json
import os
import pathlib
import signal
import statistics
import subprocess
import sys
import tempfile

from experiments.helpers import posteriors, report
from experiments.helpers.measure import Row
from experiments.scorecard.problems import catalogue

ROOT, STORED = pathlib.Path(__file__).parents[2], pathlib.Path(__file__).with_name("a61e92b.json")
QUICK = (
    "numpyro/eight_schools_centered",
    "numpyro/radon_intercept_centered",
    "density/garch11",
    "no_gradient/eight_schools",
    "simulator/two_decays",
    "simulator/epidemic",
    "needle/spike",
    "needle/eggbox",
)
COLUMNS = {
    "error": "error",
    "log_z_gap": "log Z gap",
    "log_z_error": "±",
    "ess": "least ESS",
    "evaluations": "evaluations",
    "seconds": "cold s",
    "again_seconds": "again s",
    "simulator_seconds": "simulator s",
}
# jaxmp comes from the checkout under test, and the problems from this one.
_PROGRAM = """
import json, sys
sys.path.insert(0, sys.argv[1])
import jaxmp
del sys.path[0]
from experiments.scorecard import fitting
fitting.main(*json.loads(sys.argv[2]))
"""
_WALL_PER_CPU = 20  # a process that sleeps for good is ended too


def measure(checkout: pathlib.Path, name: str, method: str, seed: int, options: Row) -> Row:
    """One row. `ended` says why, if the process did not finish."""
    environment = {
        **{k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))},
        **{"JAX_ENABLE_X64": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    }
    with tempfile.TemporaryDirectory() as folder:
        output, limit = pathlib.Path(folder, "row.json"), options["limit"]
        environment |= {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        task = json.dumps([name, method, seed, options["again"], limit, str(output)])
        try:
            process = subprocess.run(
                [sys.executable, "-c", _PROGRAM, checkout.resolve(), task],
                cwd=ROOT,
                env=environment,
                capture_output=True,
                text=True,
                timeout=_WALL_PER_CPU * (limit + 30),
            )
            code, errors = process.returncode, process.stderr
        except subprocess.TimeoutExpired:
            code, errors = 1, "it hung"
        row = json.loads(output.read_text()) if output.exists() else {}
    if code == -signal.SIGXCPU:
        row["ended"] = f"over {limit:g} s"
    elif code:
        print(errors, file=sys.stderr)
        row["ended"] = f"failed: {(errors.strip().splitlines() or [code])[-1]}"[:100]
    return {k: float(f"{x:.4g}") if isinstance(x, float) else x for k, x in row.items()}


def line(row: Row) -> str:
    notes = [row.get("ended"), *(x.splitlines()[0][:60] for x in row.get("warnings", ()))]
    cells = "".join(f"{report.cell(row.get(key)):>12}" for key in COLUMNS)
    return f"  {row['variant']:<16}{row['seed']:>4}{cells}  {'; '.join(filter(None, notes))}"


def ratios(rows: list[Row], ours: str) -> list[Row]:
    """Our costs over each other variant's, as geometric means over a group's finished problems."""
    found: dict[tuple[str, str], dict[str, dict[str, list[float]]]] = {}
    for row in (x for x in rows if x["variant"] == ours):
        for other in (x for x in rows if x["problem"] == row["problem"] and x["variant"] != ours):
            each = found.setdefault((row["problem"].split("/")[0], other["variant"]), {})
            for key in {"evaluations", "seconds", "again_seconds"} & row.keys() & other.keys():
                each.setdefault(key, {}).setdefault(row["problem"], []).append(
                    row[key] / other[key]
                )
    lines = []
    for (group, variant), each in found.items():
        lines.append({"group": group, f"{ours} over": variant})
        for key in (x for x in COLUMNS if x in each):
            means = [statistics.geometric_mean(x) for x in each[key].values()]
            mean, count = statistics.geometric_mean(means), len(means)
            lines[-1][COLUMNS[key]] = f"{mean:.2f} (worst {max(means):.2f}, of {count})"
    return lines


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.scorecard", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="groups, problems or GROUP/PROBLEM; by default all")
    add("--data", type=pathlib.Path, help="other people's data: see scorecard/problems.py")
    add("--quick", action="store_true", help="a few cheap problems of each route, in minutes")
    add("--seeds", type=int, default=1, help="how many (1)")
    add("--again", action="store_true", help="time a second fit, on other data of the same shapes")
    add("--nuts", action="store_true", help="NUTS too: NumPyro's, or nutpie's and PyMC's")
    add("--nutpie", action="store_true", help="nutpie too on NumPyro models, with both its metrics")
    add("--against", type=pathlib.Path, metavar="DIR", help="another checkout of jaxmp, run too")
    add("--checkout", type=pathlib.Path, default=ROOT, metavar="DIR", help="in place of this one")
    add("--limit", type=float, default=300, help="the most CPU seconds for one fit (300)")
    add("--output", type=pathlib.Path, help="a file to which each row is added, as a line of JSON")
    add("--list", action="store_true", help="print the names, and run nothing")
    return parser


def _chosen(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[str]:
    for checkout in filter(None, (options.checkout, options.against)):
        if not (checkout / "jaxmp" / "__init__.py").is_file():
            parser.error(f"{checkout} is no checkout of jaxmp: it has no jaxmp/__init__.py")
    if options.seeds < 1 or not options.limit > 0:
        parser.error("--seeds and --limit must be above 0")
    if options.data:
        os.environ[posteriors.VARIABLE] = str(options.data.resolve())
    try:
        known = catalogue()
    except FileNotFoundError as error:
        parser.error(f"--data must be a folder with {pathlib.Path(error.filename).name}")
    if not posteriors.is_at_hand():
        print("Problems on other people's data are skipped: give --data.")
    chosen = [x for x in QUICK if options.quick and x in known]
    for name in options.names:
        if not (matches := [x for x in known if name in (x, *x.split("/"))]):
            parser.error(f"no problem or group is called {name}: see --list")
        chosen += matches
    return list(dict.fromkeys(chosen or known))


def main(argv: list[str] | None = None) -> list[Row]:
    parser = _parser()
    options = parser.parse_args(argv)
    names = _chosen(parser, options)
    if options.list:
        print(*names, sep="\n")
        return []
    stored, rows = json.loads(STORED.read_text(encoding="utf-8")), []
    print(f"{'seed':>22}", *(f"{x:>11}" for x in COLUMNS.values()), " warnings")
    for name in names:
        variants = {"infer": (options.checkout, "infer")}
        if options.against:
            variants["against"] = options.against, "infer"
        peers = {
            "numpyro": ["NUTS"] * options.nuts
            + ["nutpie, diagonal", "nutpie, low rank"] * options.nutpie,
            "series": ["NUTS"] * options.nuts,
            "pymc": ["nutpie", "pm.sample"] * options.nuts,
        }
        variants |= {x: (options.checkout, x) for x in peers.get(name.split("/")[0], ())}
        print(name, flush=True)
        for row in (x for x in stored if x["problem"] == name):
            rows.append(row | {"variant": f"stored {row['variant']}"})
            print(line(rows[-1]), flush=True)
        for seed in range(options.seeds):
            for variant, (checkout, method) in variants.items():
                again = options.again and variant != "against"
                row = measure(checkout, name, method, seed, vars(options) | {"again": again})
                rows.append({"problem": name, "variant": variant, "seed": seed} | row)
                print(line(rows[-1]), flush=True)
                if options.output:
                    with options.output.open("a", encoding="utf-8") as file:
                        print(json.dumps(rows[-1]), file=file)
    if summary := ratios(rows, "infer"):
        print(f"\n{report.table(summary)}")
    return rows


if __name__ == "__main__":
    main()
