"""The user's own law of the data: anything with `log_prob` and `sample`."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxmp.models import data as reading
from jaxmp.support import checks


class Law(NamedTuple):
    """One array of data with its law."""

    law: Any
    data: Array
    is_observed: Array | None

    def log_prob(self, gap: float) -> Array:
        """Of each datum, or of each event if the law is multivariate; `gap` where it is missing."""
        y, seen = self.data, self.is_observed
        if seen is not None:  # a NaN would reach the gradient, even from a term that is left out
            y = jnp.where(seen, y, jnp.nan_to_num(y.ravel()[jnp.argmax(seen)]))
        terms = jnp.asarray(self.law.log_prob(y.astype(int) if self._is_discrete() else y))
        if terms.shape != y.shape[: terms.ndim]:
            raise ValueError(
                f"likelihood gives log densities of shape {terms.shape} for data of shape "
                f"{y.shape}: make the law's parameters the shape of the data."
            )
        if seen is None:
            return terms
        return jnp.where(seen.reshape(*terms.shape, -1).all(-1), terms, gap)

    def check(self) -> None:
        (_, data, is_observed), rank = self, self.log_prob(0).ndim
        if checks.is_traced((data, is_observed)):
            return
        y = np.asarray(data, float) if self._is_discrete() else np.zeros(())
        if np.any(np.nan_to_num(y) % 1):
            raise ValueError("data must be whole numbers, since likelihood gives a discrete law.")
        seen = np.ones(data.shape, bool) if is_observed is None else np.asarray(is_observed)
        events = seen.reshape(*data.shape[:rank], -1)
        if np.any(events.any(-1) != events.all(-1)):
            raise ValueError(
                "data has gaps in part of an event of likelihood's law: leave out whole events, or "
                "give a law with a log_prob for each datum."
            )

    def sample(self, key: PRNGKeyArray) -> Array:
        """One draw for each datum, though the law may be the same for many."""
        law, shape = self.law, self.data.shape
        if not hasattr(law, "sample"):
            raise TypeError("To simulate data, likelihood's law needs a method sample(key).")
        if hasattr(law, "expand") and hasattr(law, "event_dim"):
            law = law.expand(shape[: len(shape) - law.event_dim])
        takes_seed = "seed" in inspect.signature(law.sample).parameters  # Distrax and TFP

        def draw(key: PRNGKeyArray) -> Array:
            return law.sample(seed=key) if takes_seed else law.sample(key)

        own = jax.eval_shape(draw, key).shape
        leading = shape[: len(shape) - len(own)]
        if leading + own != shape:
            raise ValueError(f"likelihood's law draws shape {own}, but data has shape {shape}.")
        if not leading:
            return draw(key)
        return jax.vmap(draw)(jax.random.split(key, int(np.prod(leading)))).reshape(shape)

    def _is_discrete(self) -> bool:
        return bool(getattr(getattr(self.law, "support", None), "is_discrete", False))


def deviation(law: Any, shape: tuple[int, ...]) -> Array:
    """Or the scale of a law with no finite variance."""
    variance = mean(law, shape, "variance")
    return jnp.where(jnp.isfinite(variance), jnp.sqrt(variance), mean(law, shape, "scale"))


def mean(law: Any, shape: tuple[int, ...], name: str = "mean") -> Array:
    """Or another of its attributes; NaN if it has none."""
    try:
        value = getattr(law, name, jnp.nan)
        return jnp.broadcast_to(value() if callable(value) else value, shape)
    except NotImplementedError:
        return jnp.full(shape, jnp.nan)


def each(laws: Any, data: PyTree, is_observed: PyTree) -> list[Law]:
    """A `Law` for each leaf of the data. `laws` is a prefix of their tree."""
    given, structure = jax.tree.flatten(laws, is_leaf=lambda x: hasattr(x, "log_prob"))
    if not given or not all(hasattr(x, "log_prob") for x in given):
        raise TypeError(
            "likelihood must return the law of the data, with log_prob and sample, such as "
            f"numpyro.distributions.Poisson(prediction); got {type(laws).__name__}."
        )
    parts = zip(given, reading.under("likelihood's law", structure, data), strict=True)
    by_leaf = [law for law, part in parts for _ in jax.tree.leaves(part)]
    masks = [None] * len(by_leaf) if is_observed is None else jax.tree.leaves(is_observed)
    return list(map(Law, by_leaf, jax.tree.leaves(data), masks))
