"""What the user asked of `infer`, checked, as each route takes it."""

import dataclasses
import math
import pathlib
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxmp.chains.driver import Session
from jaxmp.chains.stopping import GOOD_R_HAT
from jaxmp.fitting.likelihood import Likelihood
from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.models.target import Target
from jaxmp.moves.roles import Work
from jaxmp.results.result import Result
from jaxmp.support.trees import LogDensity


@dataclasses.dataclass(frozen=True)
class Request:
    """A route is a function `run(key, request) -> Result`, whose warnings `infer` then issues.

    Attributes:
        max_evaluations: of the whole call, `spent` included; inf if there is no limit.
        folder: the checkpoint, in which each stage takes a folder of its own.
        starts: the white noise of guesses or of an earlier result's draws, a row for each.
        earlier: the result that `starts` came from, if one did.
        runs: of a simulator, as `emulate` takes them.
        has_gradient: whether the likelihood has a gradient that can be trusted.
        adopts: whether the folder is of an earlier release, which chose other kernels and starts.
        spent: the work done so far.
    """

    target: Target
    session: Session
    ess: int = 1000
    r_hat: float = GOOD_R_HAT
    max_evaluations: float = math.inf
    keep: Any = None
    keep_outputs: Any = False
    folder: pathlib.Path | None = None
    starts: np.ndarray | None = None
    earlier: Result | None = None
    runs: Any = None
    mesh: Mesh | None = None
    batch_size: int | None = None
    has_gradient: bool = False
    adopts: bool = False
    spent: Work = Work()

    @property
    def model(self) -> Any:
        return self.target.model

    @property
    def loglikelihood_fn(self) -> LogDensity:
        return self.target.fn

    @property
    def prior(self) -> WhiteNoiseMap:
        return self.target.prior

    @property
    def evaluations_left(self) -> float:
        return self.max_evaluations - self.spent.evaluations

    def after(self, evaluations: Any, rounds: Any) -> "Request":
        """The same request, when a stage has done this much more work."""
        return self.replace(spent=self.spent.then(Work(int(evaluations), int(rounds))))

    def at(self, result: Result) -> "Request":
        """The same request, with all the work behind this result done."""
        return self.replace(spent=Work(result.num_evaluations, result.num_rounds))

    def likelihood(self, result: Result | None = None) -> Likelihood:
        """The model on the host. Its tally goes on from that of the `result`."""
        model = Likelihood(self.loglikelihood_fn, self.prior, self.batch_size, self.mesh)
        if result is not None:
            model.count(*self.at(result).spent, 0)
            model.before = model.tally.evaluations
        return model

    def checkpoint(self, stage: str) -> pathlib.Path | None:
        """None after an interruption, since what follows a stage cut short cannot be resumed."""
        return None if self.folder is None or self.session.is_interrupted else self.folder / stage

    def replace(self, **fields: Any) -> "Request":
        return dataclasses.replace(self, **fields)
