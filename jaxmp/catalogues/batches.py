"""A function of one set, run for many: in batches of one size, on all devices or cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxmp.measures import noise
from jaxmp.support import accelerator, compiled, constants, trees


class Layout(NamedTuple):
    """How many sets each device takes at once."""

    batch_size: int
    mesh: Mesh | None

    @property
    def width(self) -> int:
        return self.batch_size * (1 if self.mesh is None else self.mesh.size)


@compiled.jit_with(level=1, has_spare_cores=False, static_argnums=(0, 1))
def program(fn: Callable[..., Any], mesh: Mesh | None, shared: Any, seed: Any, rows: Any) -> Any:
    """`fn(shared, key, *row)` for each row, whose first entry is the place that gives its key."""

    def share(shared: Any, seed: Any, rows: Any) -> Any:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")

        def one(row: Any) -> Any:
            return fn(shared, noise.subkey(key, row[0]), *row[1:])

        return jax.vmap(one)(rows) if len(rows[0]) > 1 else jax.lax.map(one, rows)

    if mesh is None:
        return share(shared, seed, rows)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    specs: Any = {"in_specs": (whole, whole, split), "out_specs": split, "check_vma": False}
    found = jax.shard_map(share, mesh=mesh, **specs)(shared, seed, rows)
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, whole))


def each(layout: Layout, fn: Any, shared: Any, seed: Any, rows: list[Any]) -> Iterator[PyTree]:
    """The results row by row, on the host. Copies fill the last batch."""
    is_wide, width, mesh = constants.is_wide(), layout.width, layout.mesh

    def everywhere(x: Any) -> Any:
        if mesh is None:
            return x
        x, whole = np.asarray(x), NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(x.shape, whole, x.__getitem__)

    def run(start: int) -> list[PyTree]:
        own = rows[start : start + width]
        batch = jax.tree.map(lambda *xs: np.stack(xs), *own, *own[:1] * (width - len(own)))
        with jax.enable_x64(is_wide), jax.default_device(device):  # a thread has its own settings
            found = program(fn, mesh, shared, *jax.tree.map(everywhere, (seed, batch)))
            found = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), found)
        return [trees.take(found, i) for i in range(len(own))]

    shared, device = jax.tree.map(everywhere, shared), jax.config.jax_default_device  # type: ignore[attr-defined]
    starts = range(0, len(rows), width)
    for start in starts[:1]:  # alone, since it may compile
        yield from run(start)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores if mesh is None and not accelerator.is_default() else 1)
    try:
        for found in pool.map(run, starts[1:]):
            yield from found
    finally:
        pool.shutdown(cancel_futures=True)
