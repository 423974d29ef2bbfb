"""A model's discrete sites: summed out by funsor, and drawn again from their posterior."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from jaxmp.models.numpyro import runs, sites
from jaxmp.models.programs import Program, Trace
from jaxmp.support.trees import Scalar

Values = dict[str, Array]
# Funsor sums by products of matrices, and takes the log of a 0 for each impossible case.
STEEP = ("sqrt", "log")


class Discrete(NamedTuple):
    """What is known of one such site."""

    value: jax.ShapeDtypeStruct
    size: int  # its number of categories
    num_plates: int
    is_scanned: bool

    @classmethod
    def of(cls, site: sites.Site) -> "Discrete":
        value = jax.ShapeDtypeStruct(site["value"].shape, site["value"].dtype)
        plates = len(site["cond_indep_stack"])
        return cls(value, len(sites.categories(site)), plates, sites.is_scanned(site))


def unread(model: Callable[[], Any], latent: Values) -> set[str]:
    """The discrete sites that no datum depends on, with all that is made of them.

    They sum to 1, so they can be left out, and drawn afterwards from their own laws.
    """
    found: dict[str, sites.Site] = {}

    def parts(values: Values) -> dict[str, Any]:
        run = runs.from_values(model, values)
        found.update(run.of_type("sample") | run.of_type("deterministic"))
        return {name: sites.made_of(site) for name, site in found.items()}

    trace, left_out = Trace(parts, latent), set[str]()
    reads = {name: trace.reads(trace.results[name]) for name in found}
    for name in (x for x in latent if sites.is_discrete(found[x])):
        below = {name}
        for _ in latent:
            below |= {x for x in found if any(reads[x][y] for y in below & latent.keys())}
        drawn = [found[x] for x in below if found[x]["type"] == "sample"]
        is_read = any(x["is_observed"] or x["scale"] is not None for x in drawn)
        can_sum = found[name]["fn"].has_enumerate_support
        if not is_read and (not can_sum or all(map(sites.is_discrete, drawn))):
            left_out |= below
    return left_out


class Without(handlers.substitute):
    """The model with these sites hidden from all handlers around it."""

    def __init__(self, model: Callable[[], Any], names: set[str]) -> None:
        super().__init__(model, substitute_fn=self._hide)
        self.names = names

    def _hide(self, site: sites.Site) -> None:
        if site["type"] == "sample" and site["name"] in self.names:
            site.update(value=sites.blank(site), stop=True)

    def process_message(self, msg: sites.Site) -> None:
        super().process_message(msg)
        if msg["type"] == "deterministic" and msg["name"] in self.names:
            msg["stop"] = True


class _Table(dist.CategoricalLogits):
    """The logits are the log densities, whatever they sum to."""

    def log_prob(self, value: Array) -> Array:
        is_chosen = jnp.expand_dims(value, -1) == jnp.arange(self.logits.shape[-1])
        return jnp.where(is_chosen, self.logits, 0).sum(-1)


class _Terms(dist.Distribution):
    """A site's log densities, worked out already. A scan stacks these rightly, whatever the law."""

    arg_constraints = {"terms": dist.constraints.real}
    support = dist.constraints.real

    def __init__(self, terms: Array, event_shape: tuple[int, ...]) -> None:
        self.terms = terms
        super().__init__(terms.shape, event_shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.terms


def _table(site: sites.Site) -> Array:
    """The log density of each category. Where NumPyro's mask leaves 1 for each, they share 1."""
    law, values = site["fn"], sites.categories(site)
    table = jnp.moveaxis(law.log_prob(values.reshape(-1, *[1] * len(law.batch_shape))), 0, -1)
    share = -math.log(len(values)) / jnp.asarray(1 if site["scale"] is None else site["scale"])
    for mask in sites.unwrapped(law)[1]:
        table = jnp.where(jnp.expand_dims(mask, -1), table, share[..., None])
    return table


def log_joint(
    model: Callable[[], Any], depth: int, values: Values, tilts: Values, weights: Values
) -> Scalar:
    """The log joint density, summed over the discrete sites of a model with plates this deep.

    Args:
        tilts: for any discrete site, a term to add for each of its entries and categories.
        weights: for any observed site, a factor for each datum's log density.
    """
    from numpyro.contrib import funsor

    shifts = {}

    def visit(site: sites.Site, entry: Any) -> None:
        name = site["name"]
        if site["is_observed"] or name in values:
            site["value"] = site["value"] if site["is_observed"] else entry(values)
            terms, weight = sites.log_prob(site, False), entry(weights) if name in weights else 1
            site["fn"] = _Terms(weight * jnp.where(weight == 0, 0, terms), site["fn"].event_shape)
        else:
            shifts[name] = sites.categories(site)[0]
            table = _table(site) + (entry(tilts) if name in tilts else 0)
            site["fn"] = _Table(table, validate_args=False)

    class Shifted(handlers.Messenger):
        """Funsor counts from 0, and a `DiscreteUniform` need not."""

        def postprocess_message(self, msg: sites.Site) -> None:
            if msg["type"] == "sample" and msg["name"] in shifts and not sites.is_scanned(msg):
                msg["value"] += shifts[msg["name"]]

    summed = funsor.enum(funsor.config_enumerate(runs.Given(model, visit, None)), -depth - 1)
    return funsor.log_density(Shifted(summed), (), {}, {})[0]


def only(indices: Array, size: int) -> Array:
    """The tilt that rules out every other category."""
    return jnp.where(indices[..., None] == jnp.arange(size), 0.0, -jnp.inf)


def _turns(found: Mapping[str, Discrete], history: int) -> dict[str, np.ndarray]:
    """An order for the entries in which those of one turn are independent, given all earlier ones.

    Outer plates go before inner ones. A chain is halved again and again, since any `history` steps
    in a row cut its past from its future: so n steps take about log n turns.
    """
    ranks = {}
    for number, (name, site) in enumerate(found.items()):
        block, place = np.divmod(np.arange(site.value.shape[0] if site.is_scanned else 1), history)
        evenness = (block + 1) & -(block + 1)  # the largest power of 2 that divides it
        own = zip(-evenness, place, strict=True)
        ranks[name] = [(site.is_scanned, *x, site.num_plates, number) for x in own]
    order = {rank: i for i, rank in enumerate(sorted({x for y in ranks.values() for x in y}))}
    return {
        name: np.reshape([order[x] for x in ranks[name]], (-1, *[1] * (site.value.ndim - 1)))
        if site.is_scanned
        else np.array(order[ranks[name][0]])
        for name, site in found.items()
    }


def draw(
    key: PRNGKeyArray, tilted: Program, values: Values, found: Mapping[str, Discrete], history: int
) -> Values:
    """Each entry's category, from their joint posterior, by the chain rule.

    The gradient of the log of the sum in its tilts is each entry's marginal law (Darwiche 2003).
    """
    turns = _turns(found, history)

    def take(turn: Array, chosen: Values) -> Values:
        tilts = {
            name: jnp.where((turns[name] < turn)[..., None], only(chosen[name], site.size), 0)
            for name, site in found.items()
        }
        laws = jax.grad(lambda x: tilted((values, x)))(tilts)
        keys = jax.random.split(jax.random.fold_in(key, turn), len(found))
        new = [
            jax.random.categorical(k, jnp.log(laws[x])) for k, x in zip(keys, found, strict=True)
        ]
        return {
            name: jnp.where(turns[name] == turn, x, chosen[name])
            for name, x in zip(found, new, strict=True)
        }

    first = {name: jnp.zeros(site.value.shape, int) for name, site in found.items()}
    return jax.lax.fori_loop(0, 1 + max(int(x.max()) for x in turns.values()), take, first)
