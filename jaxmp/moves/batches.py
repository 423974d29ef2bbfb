"""A cloud cut in batches that fit the cache and shared among the devices of a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxmp.support import accelerator, hints

_AXIS = "cloud"


class Average(NamedTuple):
    """A weighted average under way, with its sums scaled by exp(−top)."""

    top: Array
    mass: Array
    total: PyTree

    @classmethod
    def empty(cls, value: PyTree, dtype: Any) -> "Average":
        """The average of nothing, for values shaped like `value`."""
        total = jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.result_type(x.dtype, dtype)), value)
        return cls(jnp.asarray(jnp.finfo(dtype).min), jnp.zeros((), dtype), total)

    def add(self, log_weights: Float[Array, " n"], values: PyTree) -> "Average":
        log_weights = hints.before_maximum(log_weights)
        top = jnp.maximum(self.top, log_weights.max())
        shrink, weights = jnp.exp(self.top - top), jnp.exp(log_weights - top)

        def add_leaf(total: Array, x: Array) -> Array:
            w = weights.reshape(-1, *[1] * total.ndim)
            return shrink * total + jnp.where(w > 0, w * x, 0).sum(axis=0)  # x may be NaN at w = 0

        total = jax.tree.map(add_leaf, self.total, values)
        return Average(top, shrink * self.mass + weights.sum(), total)

    def mean(self, otherwise: PyTree) -> PyTree:
        return jax.tree.map(
            lambda total, x: jnp.where(self.mass > 0, total / self.mass, x), self.total, otherwise
        )

    def _over_devices(self) -> "Average":
        top = lax.pmax(self.top, _AXIS)
        sums = jax.tree.map(lambda x: jnp.exp(self.top - top) * x, (self.mass, self.total))
        return Average(top, *lax.psum(sums, _AXIS))


def default_batch_size(numbers_per_proposal: int) -> int:
    """As many proposals as suit a CPU's cache, or keep an accelerator busy."""
    numbers, cap = (2**25, 2**17) if accelerator.is_default() else (2**18, 2**13)
    return hints.even_length(max(1, min(numbers // max(numbers_per_proposal, 1), cap)))


def equal_batches(count: int, most: int) -> tuple[int, int]:
    """The number and size of the fewest equal batches, of at most `most`, that cover `count`."""
    num_batches = -(-count // most)
    return num_batches, min(most, hints.even_length(-(-count // num_batches)))


def line_of_devices(mesh: Mesh) -> Mesh:
    """The devices of `mesh` on one automatic axis."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return Mesh(mesh.devices.ravel(), (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def weigh_in_batches(
    weigh: Callable[[Average | None, Int[Array, " batch"]], tuple[Any, PyTree, Any]],
    average: Average | None,
    num_proposals: int,
    batch_size: int,
    mesh: Mesh | None,
) -> tuple[Average | None, PyTree]:
    """Scan `weigh` over the slots 1, …, p. Only its scalars for each slot are kept.

    Batches are made equal by slots beyond p, which `weigh` must leave out of the average.
    """
    num_devices = 1 if mesh is None else mesh.size
    num_batches, batch_size = equal_batches(-(-num_proposals // num_devices), batch_size)

    def weigh_share(device: Any) -> tuple[Average | None, PyTree]:
        firsts = 1 + batch_size * (device * num_batches + jnp.arange(num_batches, dtype=jnp.int32))
        offsets = jnp.arange(batch_size, dtype=jnp.int32)

        def one(average: Average | None, first: Array) -> tuple[Average | None, PyTree]:
            average, scalars, _ = weigh(average, first + offsets)
            # Unless stored, they gain the scan's axis inside the density's sums, which slows those.
            return average, jax.tree.map(hints.store, scalars)

        total, scalars = lax.scan(one, average, firsts)
        return total, jax.tree.map(jnp.ravel, scalars)

    def weigh_everywhere() -> tuple[Average | None, PyTree]:
        total, scalars = weigh_share(lax.axis_index(_AXIS))
        total = None if total is None else total._over_devices()
        return total, lax.all_gather(scalars, _AXIS, tiled=True)

    if mesh is None:
        average, scalars = weigh_share(0)
    else:
        average, scalars = jax.shard_map(
            weigh_everywhere, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), check_vma=False
        )()
    return average, jax.tree.map(lambda x: x[:num_proposals], scalars)
