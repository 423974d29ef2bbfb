"""What the studies share: their sizes, their output folder and their resumable runs."""

import argparse
import pathlib
import warnings
import zlib
from typing import Any, TypeVar

import jax
from matplotlib import pyplot

import jaxmp
from experiments.helpers.report import table

T = TypeVar("T")


class Study:
    def __init__(self, name: str, description: str | None, **flags: str) -> None:
        parser = argparse.ArgumentParser(description=description)
        sizes = parser.add_mutually_exclusive_group()
        sizes.add_argument("--tiny", action="store_true", help="only check that it runs")
        sizes.add_argument("--full", action="store_true", help="the paper's size")
        parser.add_argument("--output", type=pathlib.Path, default=pathlib.Path("results", name))
        for flag, meaning in flags.items():
            parser.add_argument(f"--{flag}", action="store_true", help=meaning)
        self.arguments = parser.parse_args()
        self.output = self.arguments.output
        self.output.mkdir(parents=True, exist_ok=True)
        # Sweeps visit poor settings on purpose, and the tables show it.
        warnings.simplefilter("ignore", jaxmp.SamplingWarning)

    def size(self, tiny: T, default: T, full: T) -> T:
        return tiny if self.arguments.tiny else full if self.arguments.full else default

    def checkpoint(self, name: str) -> pathlib.Path | None:
        folder = self.size(None, "checkpoints-default", "checkpoints")
        return folder and self.output / folder / name

    def sample(self, name: str, sampler: Any, position: Any = None, **options: Any) -> jaxmp.Result:
        """`jaxmp.sample`, seeded by `name`. It is checkpointed under that name."""
        key = jax.random.key(zlib.crc32(name.encode()) >> 1)
        result = jaxmp.sample(key, sampler, position, checkpoint=self.checkpoint(name), **options)
        if not result.is_complete:
            raise SystemExit("Interrupted. The same command goes on from here.")
        return result

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        print(f"{name}\n{table(rows)}\n", flush=True)
        (self.output / f"{name.replace(' ', '-')}.md").write_text(
            table(rows) + "\n", encoding="utf-8"
        )

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=80)
        pyplot.close(figure)
