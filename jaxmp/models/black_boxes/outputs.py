"""What a black box returns, as plain real arrays in the order of the data."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmp.models import forecasts
from jaxmp.models.black_boxes import rows
from jaxmp.models.complex_numbers import as_real, from_real, is_complex
from jaxmp.models.data import as_tree
from jaxmp.support.labels import Label, aligned


class Outputs(NamedTuple):
    shapes: PyTree
    labels: list[Label]
    forecasts: tuple[str, ...] = ()  # entries of the value that stay on the host

    @property
    def is_plain(self) -> bool:
        has_complex = any(map(is_complex, jax.tree.leaves(self.shapes)))
        return not has_complex and not self.forecasts and all(x.is_blank for x in self.labels)

    def read(self, value: Any) -> tuple[PyTree, dict[str, Any]]:
        """The outputs, and the forecasts."""

        def one(like: Any, label: Label, part: Any) -> np.ndarray:
            array = rows.unmasked(aligned("fn's value", part, label))
            return as_real(array.astype(complex)) if is_complex(like) else array

        structure: Any
        leaves, structure = jax.tree.flatten(self.shapes)
        try:
            value, found = forecasts.split(value, self.forecasts)
            parts = structure.flatten_up_to(
                as_tree(value) if hasattr(value, "data_vars") else value
            )
            return structure.unflatten(map(one, leaves, self.labels, parts)), found
        except (ValueError, TypeError) as error:
            raise rows.WrongValue(str(error)) from None

    def cotangent(self, parts: PyTree) -> PyTree:
        """The c for which Re(c · value) has these weights on its real and imaginary parts."""
        return jax.tree.map(np.conj, from_real(parts, self.shapes))
