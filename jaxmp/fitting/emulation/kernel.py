"""The exact kernel: propose a cloud on the emulator, weigh it by true runs, and jump through it.

Let K be a subchain, reversible for the emulator's posterior π̂, and let w = π / π̂. K takes the
chain's point x to a centre, and from there to each of m proposals, as in Algorithm 2.2 of
Glatt-Holtz et al. By reversibility only w(x) then tells x from the proposals. So x may change
places with each yⱼ in turn, with the probability min(1, w(yⱼ) / w(x)), and each state on the way is
a draw from π. With m = 1 this is delayed acceptance (Christen and Fox 2005), and needs no centre.
It is exact however poor π̂ is, and its m true runs are made at once.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmp.fitting.emulation.space import Space
from jaxmp.fitting.emulation.subchains import Subchain, walk
from jaxmp.measures import noise
from jaxmp.moves.protocol import Info, Sampler, State
from jaxmp.moves.roles import Work
from jaxmp.moves.selection import in_turn, usable
from jaxmp.moves.weighing import evaluate
from jaxmp.support import compiled, precision, trees
from jaxmp.support.trees import LogDensity, Scalar


class Path(trees.Node):
    """Proposes the cloud, under a trace or on the host.

    Attributes:
        rho: of a pCN step for the white noise that the emulator does not read.
    """

    subchain: Subchain
    rho: Scalar
    num_proposals: int = eqx.field(static=True)

    @precision.full()
    def clouds(self, keys: Any, z: Any) -> tuple[Any, Any]:
        """For each row of z its proposals, and the log of π̂ against the prior at each.

        Args:
            keys: four of them.
        """
        shape = len(z), self.num_proposals
        white, values = self.moved(keys[2:], self.centres(keys[:2], z).repeat(shape[1], axis=0))
        return white.reshape(*shape, -1), values.reshape(shape)

    def centres(self, keys: Any, z: Any) -> Any:
        return z if self.num_proposals == 1 else self.moved(keys, z)[0]

    def moved(self, keys: Any, z: Any) -> tuple[Any, Any]:
        space = self.subchain.space
        end = walk(self.subchain, keys[0], z if space.basis is None else _projected(space, z))[0]
        white = end.u if space.basis is None else _lifted(space, self.rho, keys[1], end.u, z)
        return white, end.value

    def value(self, z: Array) -> Scalar:
        return self.subchain.at(self.subchain.space.project(z)).value


@compiled.brief
def _projected(space: Space, z: Array) -> Array:
    return jax.vmap(space.project)(z)


@compiled.jit_with(level=1)
def _lifted(space: Space, rho: Scalar, key: PRNGKeyArray, u: Array, z: Array) -> Array:
    rests = rho * z + jnp.sqrt(1 - rho**2) * jax.random.normal(key, z.shape, z.dtype)
    return jax.vmap(space.lift)(u, rests)


class Corrected(Sampler):
    """The whole kernel, on the prior's white noise. A step gives a draw for each proposal."""

    loglikelihood_fn: LogDensity
    path: Path

    def init(self, position: Array, rng_key: PRNGKeyArray | None = None) -> State:
        return State(position, usable(evaluate(self.loglikelihood_fn, position)))

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        keys = jax.random.split(noise.subkey(key, 0), 4)
        cloud, emulated = trees.take(self.path.clouds(keys, state.position[None]), 0)
        values = jax.vmap(lambda z: evaluate(self.loglikelihood_fn, z))(cloud)
        here = state.logdensity - self.path.value(state.position)
        uniforms = noise.uniform(key, 1, len(values), values.dtype)
        indices, rates = in_turn(uniforms, here, values - emulated)
        draws = trees.take(trees.prepend(state, State(cloud, values)), indices)
        is_many = self.path.num_proposals > 1
        info = Info(
            is_accepted=indices[-1] > 0,
            acceptance_rate=rates.mean(),
            num_nonfinite=jnp.sum(~(values < jnp.inf), dtype=jnp.int32),
            tuning_rate=rates.mean(),
            draws=draws.position if is_many else None,
            draw_logdensities=draws.logdensity if is_many else None,
            estimate=None,
        )
        return trees.take(draws, -1), info

    def densities(self, position: Array, logdensity: Scalar) -> dict[str, Scalar]:
        return {"loglikelihood": logdensity}

    def work(self, info: Info) -> Work:
        return Work(self.path.num_proposals, 1)
