"""Matrix products in full float32.

A recent GPU rounds their inputs to 10 bits unless told not to, and `vmap` makes such a product
of every `A @ q`. That can move a posterior by a standard deviation.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full() -> Iterator[None]:
    """A precision that the user has chosen stands, for one product or as JAX's default."""
    if jax.config.jax_default_matmul_precision is not None:  # type: ignore[attr-defined]
        yield
        return
    with jax.default_matmul_precision("highest"):
        yield
