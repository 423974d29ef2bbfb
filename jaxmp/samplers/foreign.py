"""Any kernel with BlackJAX's `init` and `step`, as a `Sampler`."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxmp.moves.protocol import Info, Sampler
from jaxmp.moves.roles import Work
from jaxmp.support import trees
from jaxmp.support.trees import Position, Scalar


def as_sampler(name: str, kernel: Any) -> Sampler:
    if isinstance(kernel, Sampler):
        return kernel
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(
            f"{name} must be a sampler, with init and step, got {type(kernel).__name__}."
        )
    return Foreign(trees.Opaque(kernel))


class ForeignState(NamedTuple):
    position: Position
    logdensity: Scalar  # zero if the kernel keeps none
    inner: Any


class ForeignInfo(Info):
    inner: Any


class Foreign(Sampler):
    """Warm-up leaves such a kernel as it is."""

    kernel: trees.Opaque

    def conform(self, position: Any) -> Position:
        """Integer arrays may be meant; plain integers are taken for floats."""
        is_array = all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(position))
        return trees.as_arrays("position", position, floating=not is_array)

    def init(self, position: Position, rng_key: PRNGKeyArray | None = None) -> ForeignState:
        init, position = self.kernel.value.init, self.conform(position)
        if rng_key is None or len(inspect.signature(init).parameters) < 2:
            return _wrap(init(position))
        return _wrap(init(position, rng_key))

    def step(self, key: PRNGKeyArray, state: ForeignState) -> tuple[ForeignState, ForeignInfo]:
        inner, info = self.kernel.value.step(key, _with_keys(state.inner))
        return _wrap(inner), ForeignInfo.of(state, inner, info, info)

    def densities(self, position: Position, logdensity: Scalar) -> dict[str, Scalar]:
        return {}  # what another library calls `logdensity` may leave out the prior

    def work(self, info: ForeignInfo) -> Work:
        """One evaluation, unless the kernel reports its steps as BlackJAX's do."""
        names = ("num_integration_steps", "subiter")
        count = next((getattr(info.inner, x) for x in names if hasattr(info.inner, x)), 1)
        return Work(count, count)

    def statistics(self, info: ForeignInfo) -> dict[str, Any]:
        diverging = getattr(info.inner, "is_divergent", None)
        return super().statistics(info) | ({} if diverging is None else {"diverging": diverging})


class _KeyData(eqx.Module):
    """A key in a foreign state, as plain numbers that NumPy and a checkpoint can hold."""

    data: Array
    impl: Any = eqx.field(static=True)


def _with_keys(inner: Any) -> Any:
    return jax.tree.map(
        lambda x: jax.random.wrap_key_data(x.data, impl=x.impl) if isinstance(x, _KeyData) else x,
        inner,
        is_leaf=lambda x: isinstance(x, _KeyData),
    )


def _wrap(inner: Any) -> ForeignState:
    inner = jax.tree.map(
        lambda x: (
            _KeyData(jax.random.key_data(x), jax.random.key_impl(x)) if trees.is_key(x) else x
        ),
        inner,
    )
    return ForeignState(inner.position, jnp.asarray(getattr(inner, "logdensity", 0), float), inner)
