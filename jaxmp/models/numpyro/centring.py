"""A model whose chosen sites are made from white noise alone, and not from the sites before them.

Such a site is mapped through a fixed law, and the likelihood gains the ratio of its own law to
that. So the joint density is the same, in the centred form of the hierarchy.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import Messenger

from jaxmp.models.numpyro import runs, sites

# No parameter moves the support of these, so one member of a family can stand in for another.
_FAMILIES = (
    *(dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.Logistic),
    *(dist.LogNormal, dist.Gamma, dist.InverseGamma, dist.Exponential, dist.HalfNormal),
    *(dist.Beta, dist.Dirichlet, dist.MultivariateNormal),
)


def is_possible(site: sites.Site) -> bool:
    """A site inside `scan` or `cond` is beyond the reach of a handler around the model."""
    law, masks = sites.unwrapped(site["fn"])
    return type(law) in _FAMILIES and not masks and not site.get("_control_flow_done")


@dataclasses.dataclass(frozen=True, eq=False)
class Centred:
    """The `model`, with a fixed law for some of its sites."""

    model: Callable[[], Any]
    laws: dict[str, Any]

    @classmethod
    def at(cls, model: Callable[[], Any], values: Mapping[str, Array], names: list[str]) -> Any:
        """Each named site keeps the law that it has when the sites before it have these values."""

        def laws(values: Mapping[str, Array]) -> dict[str, Any]:
            found = runs.from_values(model, values).sites
            return {name: sites.own_law(found[name]) for name in names}

        return cls(model, jax.device_get(jax.jit(laws)(values)))  # for either precision

    def __call__(self) -> Any:
        with _Marked(self.laws):
            return self.model()


class _Marked(Messenger):
    def __init__(self, laws: dict[str, Any]) -> None:
        super().__init__()
        self.laws = laws

    def process_message(self, msg: sites.Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self.laws:
            msg["infer"] = msg["infer"] | {sites.FIXED_LAW: self.laws[msg["name"]]}
