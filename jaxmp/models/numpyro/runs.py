"""Runs of a NumPyro model with its latent sites given: as white noise, or as values."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro import handlers

from jaxmp.models.numpyro import sites, truncated
from jaxmp.models.numpyro.sites import Site, any_value, is_discrete, own_law, transport_of
from jaxmp.models.numpyro.transport import Transport
from jaxmp.support import checks
from jaxmp.support.trees import Scalar

_NOTE = "/jaxmp"


class Run(NamedTuple):
    """NumPyro's record of each site, and ours of those for which we made a note."""

    sites: dict[str, Site]
    notes: dict[str, Any]
    history: int  # the most steps that a scan looks back
    returned: Any  # by the model

    def of_type(self, kind: str) -> dict[str, Site]:
        return {name: x for name, x in self.sites.items() if x["type"] == kind}

    def observed(self) -> dict[str, Site]:
        return {name: x for name, x in self.of_type("sample").items() if x["is_observed"]}

    def discrete(self) -> dict[str, Site]:
        samples = self.of_type("sample").items()
        return {name: x for name, x in samples if not x["is_observed"] and is_discrete(x)}


class Given(handlers.substitute):
    """Shows each sample site to `visit(site, entry)`, which may change it, and may return a note.

    `entry(arrays)` is the site's array, or inside `scan` the row of it for this step. Only a
    substitution reaches into a scan, and only a site comes out of one: so a note is a site.
    """

    def __init__(self, model: Callable[[], Any], visit: Callable[..., Any], key: Any) -> None:
        # Even with every site given, `param` and `prng_key` may ask for a key.
        seeded = handlers.seed(model, jax.random.key(0) if key is None else key)
        super().__init__(seeded, substitute_fn=self._show)
        self.visit, self.is_reversed, self.history = visit, False, 1

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            self.is_reversed = msg["args"][4:5] == (True,)
            self.history = max(self.history, msg["kwargs"].get("history", 1))
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(
                f"The plate {msg['name']!r} takes a random subsample, so the model has no one "
                "density: leave out subsample_size."
            )
        super().process_message(msg)

    def _show(self, site: Site) -> None:
        if np.ma.is_masked(site["value"]):
            raise ValueError(
                f"NumPyro would ignore the mask of the data at {site['name']!r}: give their "
                ".filled() as obs, and mask the distribution."
            )
        # A sum over discrete sites shows a scan's first steps again, under that prefix.
        if site["type"] != "sample" or site["name"].startswith("_PREV_"):
            return
        name, step = site["name"], site["infer"].get("_scan_current_index")

        def entry(arrays: Mapping[str, Array]) -> Array:
            if step is None:
                return arrays[name]
            return jnp.asarray(arrays[name])[-1 - step if self.is_reversed else step]

        site["fn"] = truncated.steadied(site["fn"])
        if (note := self.visit(site, entry)) is not None:
            numpyro.deterministic(name + _NOTE, {name: note})


def run(model: Callable[[], Any], visit: Callable[..., Any], key: Any = None) -> Run:
    with warnings.catch_warnings():  # a mask may hide data that are outside their support
        warnings.filterwarnings("ignore", "Out-of-support values")
        with handlers.trace() as trace:
            returned = (given := Given(model, visit, key))()
    notes = {}
    for before, name in itertools.pairwise(list(trace)):  # a note comes just before its site
        if before.endswith(_NOTE):
            ((inner, notes[name]),) = trace.pop(before)["value"].items()
            if inner != name and not trace[name]["is_observed"]:
                raise ValueError(
                    f"NumPyro cannot give a value to the site {inner!r}, since a scope is around "
                    "its scan: put the scope inside the scan's function."
                )
    return Run(trace, notes, given.history, returned)


class Cases(NamedTuple):
    """The continuous sites whose laws depend on discrete ones, and the cases that their maps cover.

    Attributes:
        strides: in case i, a discrete site takes its category i // stride, cyclically.
    """

    mixed: frozenset[str] = frozenset()
    strides: Mapping[str, int] = {}
    number: int = 1

    def around(self, fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """`fn` with its runs of the model made in all cases at once. It gives that of the first."""

        def first(x: Any) -> Any:
            each = jax.vmap(lambda: fn(x), axis_name=sites.CASES, axis_size=self.number)()
            return jax.tree.map(lambda y: y[0], each)

        return first if self.mixed else fn

    def value(self, site: Site) -> Array:
        stride = self.strides.get(site["name"])
        return any_value(site, jax.lax.axis_index(sites.CASES) // stride if stride else 0)

    def transport(self, site: Site) -> Transport:
        return sites.over_cases(site) if site["name"] in self.mixed else transport_of(site)


def survey(model: Callable[[], Any], radial: set[str], key: Any) -> Run:
    """At no noise. The notes are that noise, and `radial` gains the sites that are directions."""

    def visit(site: Site, _: Any) -> Any:
        if site["is_observed"]:
            return None
        if is_discrete(site):
            return site.update(value=sites.blank(site))
        carry = transport_of(site)
        radial.update([site["name"]] * carry.is_radial)
        site["value"] = carry.point(jnp.zeros(carry.shape))
        return jnp.zeros(carry.shape)

    return run(model, visit, key)


def from_noise(model: Callable[[], Any], white: Mapping[str, Array], cases: Cases) -> Run:
    """The notes are the latent values."""

    def visit(site: Site, entry: Any) -> Any:
        if site["is_observed"]:
            return None
        if is_discrete(site):
            return site.update(value=cases.value(site))
        site["value"] = cases.transport(site).point(entry(white))
        return site["value"]

    return run(model, visit)


class Note(NamedTuple):
    white: Array
    excess: Scalar
    log_prior: Scalar  # of the law that the map gives
    is_valid: Array  # whether the site has a law at all


def weighed(model: Callable[[], Any], values: Mapping[str, Array], cases: Cases) -> Run:
    """The notes are `Note`s."""

    def visit(site: Site, entry: Any) -> Any:
        if site["is_observed"]:
            return None
        if is_discrete(site):
            return site.update(value=cases.value(site))
        x, carry, law = entry(values), cases.transport(site), own_law(site)
        site["value"], excess = x, jnp.asarray(carry.excess(x), float)
        log_prior = carry.log_density(x) if carry.log_density else law.log_prob(x).sum() - excess
        carry = carry.given(~jnp.isnan(x)) if checks.is_traced(law) else carry
        carry = carry.given(log_prior > -jnp.inf) if carry.log_density else carry
        return Note(carry.whiten(x), excess, log_prior, jnp.asarray(carry.is_valid))

    return run(model, visit)


def from_indices(model: Callable[[], Any], values: Mapping[str, Array], indices: Any) -> Run:
    """With the number of each discrete site's category given."""

    def visit(site: Site, entry: Any) -> None:
        if not site["is_observed"]:
            site["value"] = any_value(site, entry(indices)) if is_discrete(site) else entry(values)

    return run(model, visit)


def from_values(
    model: Callable[[], Any], values: Mapping[str, Array], key: Any = None, longer: Any = ()
) -> Run:
    """A site that is not among the values is drawn from its law, and the notes are new data.

    With no key there are no notes, and such a site is blank.

    Args:
        longer: the sites whose scan goes on past the end of their values.
    """

    def visit(site: Site, entry: Any) -> Any:
        name = site["name"]
        if site["is_observed"]:
            is_wanted = key is not None and not sites.is_factor(site)
            return sites.for_each_datum(site).sample(numpyro.prng_key()) if is_wanted else None
        if name in longer:
            fresh = site["fn"].sample(numpyro.prng_key(), site["kwargs"]["sample_shape"])
            is_known = site["infer"]["_scan_current_index"] < len(values[name])
            site["value"] = jnp.where(is_known, entry(values), fresh)
        elif name in values or key is None:
            site["value"] = entry(values) if name in values else sites.blank(site)
        return None

    return run(model, visit, key)
