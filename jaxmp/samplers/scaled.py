"""The step size of the samplers that add a scaled vector to a point."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmp.measures import roots
from jaxmp.moves.cloud import CloudSampler
from jaxmp.moves.options import Options
from jaxmp.moves.protocol import Info, State
from jaxmp.moves.roles import Dial, Signal, Spread, Work
from jaxmp.samplers.survey import resized
from jaxmp.support import checks, trees
from jaxmp.support.trees import LogDensity, Position


class ScaledSampler(CloudSampler):
    """Steps are `step_size` · L z, with L Lᵀ = `cov` or the identity."""

    step_size: PyTree
    root: roots.Dense | None

    def __init__(self, fn: LogDensity, options: Options, step_size: PyTree, cov: Any) -> None:
        checks.positive("step_size", step_size)
        self.logdensity_fn, self.options = trees.as_function("logdensity_fn", fn), options
        self.step_size = trees.as_arrays("step_size", step_size)
        self.root = None
        if cov is not None:
            self.step_size = checks.scalar("step_size, with cov,", step_size)
            self.root = roots.Dense("cov", cov)

    def conform(self, position: Any) -> Position:
        position = super().conform(position)
        trees.broadcast("step_size", self.step_size, position)
        if self.root is not None:
            self.root.check_fits("cov", position)
        return position

    def shift(self, x: Position, z: Float[Array, " d"]) -> Position:
        """x + step_size · L z."""
        z = z if self.root is None else self.root.color(z)
        return trees.add(x, trees.unravel(self._steps(x).astype(z.dtype) * z, x))

    def _steps(self, position: Position) -> Float[Array, " d"]:
        return trees.ravel(trees.broadcast("step_size", self.step_size, position))

    def parameters(self, state: State) -> dict[str, PyTree]:
        return {"step_size": self.step_size}

    def dials(self, state: State) -> dict[str, Dial | Spread]:
        if self.root is not None:
            return {"size": Dial(jnp.log(self.step_size))}
        steps = trees.broadcast("step_size", self.step_size, state.position)
        return {"size": Dial(jnp.zeros(())), "shape": Spread(steps)}

    def signals(self, state: State, info: Info) -> dict[str, Signal]:
        size = {"size": Signal(info.tuning_rate - self.options.target_rate())}
        return size if self.root is not None else size | {"shape": Signal(state.position)}

    def surveyed(self, dials: Any, state: State, floor: Any, heat: Any = None) -> Any:
        if not isinstance(dials.get("shape"), Spread):
            return dials, Work()
        size, shape, q = jnp.exp(dials["size"].value), dials["shape"].value, state.position
        usual = 2.4 / math.sqrt(trees.size(q))
        steps, work = resized(self.logdensity_fn, heat, q, size * trees.ravel(shape), usual, floor)
        return dials | {
            "shape": Spread(trees.cast(trees.unravel(steps / size, shape), shape))
        }, work

    def tuned(self, dials: dict[str, Dial | Spread]) -> "ScaledSampler":
        size = jnp.exp(dials["size"].value)
        steps = size if self.root is not None else trees.scale(dials["shape"].value, size)
        return trees.replace(self, step_size=steps)
