"""From a NumPyro model to the few JAX functions that sampling needs."""

import dataclasses
import functools
import importlib.util
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmp.models import laws
from jaxmp.models.numpyro import centring, discrete, runs, sites
from jaxmp.models.programs import Program, Trace
from jaxmp.support import checks, compiled, trees
from jaxmp.support.trees import Scalar

Values = dict[str, Array]
_PROBES = 4  # points at which a masked value must make no difference, to be called unused
_MOST_CASES = 32  # of the discrete sites together, in the mixture that a map is made for


class About(NamedTuple):
    """What a model that was translated from another language returns, beside its sites.

    Attributes:
        axes: the names of each site's axes.
        coords: the values along those.
        constants: its named arrays that are not observed.
        unnormalised: the sites whose density lacks a constant.
        flaw: why it serves only for predictions, if it does.
    """

    axes: Mapping[str, list[str | None]] = {}
    coords: Mapping[str, np.ndarray] = {}
    constants: Mapping[str, np.ndarray] = {}
    unnormalised: tuple[str, ...] = ()
    flaw: str | None = None


@dataclasses.dataclass
class _Facts:
    """What is the same in every run of the model."""

    radial: set[str] = dataclasses.field(default_factory=set)
    discrete: dict[str, Any] = dataclasses.field(default_factory=dict)  # each a `Discrete`
    axes: dict[str, list[str | None]] = dataclasses.field(default_factory=dict)
    angles: list[str] = dataclasses.field(default_factory=list)
    flat: list[str] = dataclasses.field(default_factory=list)
    masked: list[str] = dataclasses.field(default_factory=list)  # latent sites, in part
    centrable: dict[str, int] = dataclasses.field(default_factory=dict)  # their independent draws
    num_data: int = 0
    depth: int = 0  # of the plates
    history: int = 1  # the most steps that a scan looks back
    params: list[str] = dataclasses.field(default_factory=list)  # that were given no value
    scanned: set[str] = dataclasses.field(default_factory=set)
    about: About = About()


class Reading:
    """A model with its arguments, traced three times: for its shapes, forwards, and backwards."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.source = model, args, kwargs
        self.model: Callable[[], Any] = functools.partial(model, *args, **kwargs)
        self._kept, self.unread = self.model, set[str]()
        self.unknowns = self._read_survey()  # the shapes of all latent sites, discrete or not
        self.whole = self.facts  # with the sites that are left out
        if self.unknowns.keys() - self.white_shapes.keys():
            self.unread = discrete.unread(self.model, self.unknowns)
        if self.unread:
            self._kept = discrete.Without(self.model, self.unread)
            self._read_survey()
        for name in self.facts.params:
            warnings.warn(
                f"The param {name!r} is not inferred, and keeps its initial value. Give it a prior "
                "with numpyro.sample, or fix it with handlers.substitute.",
                stacklevel=2,
            )
        if not trees.size(self.white_shapes):
            raise ValueError("The model has no continuous latent site: there is nothing to sample.")
        self._cases, self._summed, self.discrete_names = runs.Cases(), set[str](), list[str]()
        if self.unknowns.keys() - self.white_shapes.keys() - self.unread:
            self._read_discrete()
        forwards = self._from_noise = Trace(self._cases.around(self._forwards), self.white_shapes)
        latent, derived = forwards.results
        self.latent_shapes = forwards.shapes[0]
        self.point = forwards.program(
            latent | {k: derived[k] for k in derived.keys() - self._summed}
        )
        self._unused: list[str] = []
        self._unused = [name for name in self.facts.masked if self._is_unused(name)]
        self._backwards = Trace(self._cases.around(self._densities), self.latent_shapes)
        used = [name for name in self.facts.masked if name not in self._unused]
        self.improper = sorted({*self.facts.flat, *used, *self.facts.about.unnormalised})
        if self.facts.discrete:
            self._check_sum()

    def program(self, name: str) -> Program:
        """A function of the latent sites: one of those that `_densities` names."""
        return self._backwards.program(self._backwards.results[name])

    def num_parents(self, name: str) -> int:
        """The numbers in the other latent sites on which this one's law depends."""
        reads = self._from_noise.reads(self._from_noise.results[0][name])
        return sum(x.size for k, x in self.white_shapes.items() if reads[k] and k != name)

    def _read_survey(self) -> Values:
        self.facts = _Facts()
        with checks.written_in_jax("The model"):
            survey = Trace(self._survey, jax.eval_shape(jax.random.key, 0))
        self.white_shapes, unknowns, *_ = survey.shapes
        self.latent_shapes = {name: unknowns[name] for name in self.white_shapes}
        # `condition` gives a scan the data that there are, and draws its later steps.
        data = survey.results[3]
        self._extended = [name for name in data if survey.reads(data[name])]
        self.flaw = self.facts.about.flaw
        if self._extended:
            self.flaw = f"The data of {self._extended[0]!r} are shorter than their scan, or random"
        elif survey.reads(survey.results):
            raise ValueError(
                "The model draws random numbers that no site records, by a latent site under "
                "handlers.block or by prng_key. They would be frozen at one draw: make them a site "
                "in the open, or draw them beforehand and pass them in."
            )
        return unknowns

    def _survey(self, key: PRNGKeyArray) -> tuple[Any, ...]:
        """The noise, the latent values, all else that the density is made of, and the data."""
        facts = self.facts
        run = runs.survey(self._kept, facts.radial, key)
        for name, site in run.of_type("param").items():
            facts.params += [name] * (not site["args"] or site["value"] is site["args"][0])
        for name, site in (run.of_type("sample") | run.of_type("deterministic")).items():
            if hasattr(site["value"], "shape"):
                facts.axes[name] = sites.axes(site, site["value"].ndim)
            facts.depth = max([facts.depth, *(-x.dim for x in site.get("cond_indep_stack", ()))])
        for name in run.notes:
            law = run.sites[name]["fn"]
            if sites.is_angle(run.sites[name]):
                facts.angles += {name, name.removesuffix(sites.UNROLLED)} & run.sites.keys()
            facts.flat += [name] * (sites.is_flat(law) and not sites.is_unrolled(run.sites[name]))
            facts.masked += [name] * (bool(sites.unwrapped(law)[1]) and not sites.is_flat(law))
            if centring.is_possible(run.sites[name]):
                event = math.prod(sites.unwrapped(law)[0].event_shape)
                facts.centrable[name] = run.sites[name]["value"].size // max(event, 1)
        facts.num_data = sum(map(sites.num_data, run.observed().values()))
        if isinstance(run.returned, About):
            facts.about, facts.axes = run.returned, facts.axes | dict(run.returned.axes)
        samples, facts.history = run.of_type("sample"), run.history
        facts.scanned = {name for name, site in samples.items() if sites.is_scanned(site)}
        latent = {name: x["value"] for name, x in samples.items() if not x["is_observed"]}
        data = {k: x["value"] for k, x in run.observed().items() if checks.is_traced(x["value"])}
        return run.notes, latent, [sites.made_of(x) for x in samples.values()], data

    def _forwards(self, white: Values) -> tuple[Values, Values]:
        run = runs.from_noise(self._kept, white, self._cases)
        return run.notes, _derived(run)

    def _read_discrete(self) -> None:
        """Find what is computed from the discrete sites, which are summed out and have no value."""
        found = self.facts.discrete

        def describe(values: Values) -> None:
            run = runs.from_values(self._kept, values)
            found.update({name: discrete.Discrete.of(x) for name, x in run.discrete().items()})

        jax.eval_shape(describe, self.latent_shapes)
        if importlib.util.find_spec("funsor") is None:
            raise ImportError(
                f"The latent site {next(iter(found))!r} is discrete. To have it summed out, "
                "pip install funsor."
            )

        def given(inputs: tuple[Values, Values]) -> dict[str, Any]:
            values, indices = inputs
            run = runs.from_indices(self._kept, values, indices)
            terms = {name: sites.log_prob(x) for name, x in run.of_type("sample").items()}
            laws = {k: sites.own_law(run.sites[k]) for k in values}
            return {
                "sites": _derived(run) | {name: run.sites[name]["value"] for name in found},
                "data": {name: terms[name] for name in run.observed()},
                "laws": {
                    k: [x for x in jax.tree.leaves(laws[k]) if checks.is_traced(x)] for k in laws
                },
                "masks": {k: sites.unwrapped(run.sites[k]["fn"])[1] for k in self.facts.masked},
                "joint": sum(x.sum() for x in terms.values()),
            }

        indices = {
            k: jax.ShapeDtypeStruct(x.value.shape, jnp.result_type(int)) for k, x in found.items()
        }
        trace = Trace(given, (self.latent_shapes, indices))

        def readers(group: str) -> dict[str, list[str]]:
            reads = {name: trace.reads(x)[1] for name, x in trace.results[group].items()}
            return {k: [y for y in found if x[y]] for k, x in reads.items() if any(x.values())}

        self.discrete_names = list(readers("sites"))
        self._summed = {*self.discrete_names, *readers("data"), *readers("masks")}
        self._given_discrete = trace.program(
            {k: trace.results["sites"][k] for k in self.discrete_names}
        )
        self._plain_joint = trace.program(trace.results["joint"])
        mixed = readers("laws")
        sizes = {k: found[k].size for each in mixed.values() for k in each}
        strides, number = np.cumprod([1.0, *sizes.values()])[:-1], math.prod(sizes.values())
        if number > _MOST_CASES:  # then each site takes each of its values, if not in all pairings
            strides, number = np.ones(len(sizes)), max(sizes.values())
        self._cases = runs.Cases(
            frozenset(mixed), dict(zip(sizes, map(int, strides), strict=True)), number
        )
        self.facts.centrable = {k: x for k, x in self.facts.centrable.items() if k not in mixed}

        tilts = {
            k: jax.ShapeDtypeStruct((*x.value.shape, x.size), jnp.result_type(float))
            for k, x in found.items()
        }
        try:
            tilted = Trace(lambda x: self._sum(x[0], x[1], {}), (self.latent_shapes, tilts))
        except (ValueError, TypeError, IndexError, KeyError, AssertionError, RuntimeError) as error:
            raise self._cannot_sum() from error
        self._tilted, self._tilts = tilted.program(tilted.results, discrete.STEEP), tilts

    def _sum(self, values: Values, tilts: Values, weights: Values) -> Scalar:
        return discrete.log_joint(self._kept, self.facts.depth, values, tilts, weights)

    def _cannot_sum(self) -> ValueError:
        return ValueError(
            f"NumPyro cannot sum out the discrete sites {list(self.facts.discrete)}: put each "
            "batch axis in a plate and sum over none of them, or sum over the sites in a "
            "numpyro.factor."
        )

    def _check_sum(self) -> None:
        """Funsor runs the model with extra axes, and a sum or a product in it may mix those up.

        With all but one case ruled out, the sum must be the plain density, up to a constant.
        """
        found = self.facts.discrete

        def both(white: Values, indices: Values) -> Array:
            values = {k: x for k, x in self.point(white).items() if k in white}
            tilts = {k: discrete.only(x, found[k].size) for k, x in indices.items()}
            return jnp.stack([self._tilted((values, tilts)), self._plain_joint((values, indices))])

        rng = np.random.default_rng(0)
        white = {k: rng.normal(0, 0.3, (_PROBES, *x.shape)) for k, x in self.white_shapes.items()}
        indices = {
            k: rng.integers(x.size, size=(_PROBES, *x.value.shape)) for k, x in found.items()
        }
        pairs = _once(lambda x: jax.lax.map(lambda row: both(*row), x), (white, indices))
        if pairs is not None and (is_finite := np.isfinite(pairs).all(axis=1)).any():
            ours, plain = pairs[is_finite].T
            if np.ptp(ours - plain) > np.finfo(pairs.dtype).eps ** 0.5 * (1 + abs(plain).max()):
                raise self._cannot_sum()

    def _is_unused(self, name: str) -> bool:
        """Whether the masked entries of a latent site are only padding, which nothing reads.

        NumPyro gives them no density, so its chains drift for ever. Here they keep their law.
        """
        if name.endswith("_unobserved") or name in self._summed:  # made by obs_mask; or switched
            return name not in self._summed

        def differs(white: Array) -> Array:
            points = jax.lax.map(lambda z: self.point(trees.unravel(z, self.white_shapes)), white)
            one, other = ({k: points[k][i] for k in self.white_shapes} for i in range(2))
            masks = sites.unwrapped(runs.from_values(self._kept, one).sites[name]["fn"])[1]
            changed = jnp.where(functools.reduce(jnp.logical_and, masks), one[name], other[name])
            pair = jax.tree.map(lambda *x: jnp.stack(x), one, one | {name: changed})
            a, b = jax.lax.map(self._joint, pair)
            return jnp.where(jnp.isfinite(a), a != b, jnp.nan)

        white = np.random.default_rng(0).normal(size=(_PROBES, 2, trees.size(self.white_shapes)))
        found = _once(lambda x: jax.lax.map(differs, x), white)
        return found is not None and 0 in found and 1 not in found

    def _joint(self, values: Values) -> Scalar:
        if self.facts.discrete:
            return self._tilted((values, trees.zeros(self._tilts)))
        run = runs.from_values(self._kept, values)
        return jnp.asarray(sum(sites.log_prob(x).sum() for x in run.of_type("sample").values()))

    def _densities(self, values: Values) -> dict[str, Any]:
        """The likelihood is the joint density over the law that the map gives, site by site."""
        run = runs.weighed(self._kept, values, self._cases)
        terms = [sites.log_prob(site).sum() for site in run.observed().values()]
        for name, note in run.notes.items():
            site = run.sites[name]
            has_own_law = name in self._unused or not sites.unwrapped(site["fn"])[1]
            if site["scale"] is None and has_own_law:
                terms.append(note.excess.sum())
            else:
                terms.append(self._latent_log_prob(site) - note.log_prior.sum())
        log_prior = jnp.asarray(sum(note.log_prior.sum() for note in run.notes.values()))
        if self.facts.discrete:
            padding = (_padding(run.sites[x]) for x in self._unused)
            terms = [self._joint(values), *padding, -log_prior]
        is_valid = functools.reduce(jnp.logical_and, (x.is_valid.all() for x in run.notes.values()))
        data = {k: x for k, x in run.observed().items() if not sites.is_factor(x)}
        return {
            "loglikelihood": jnp.where(is_valid, jnp.asarray(sum(terms), float), -jnp.inf),
            "log_prior": jnp.where(is_valid, log_prior, -jnp.inf),
            "white": {name: note.white for name, note in run.notes.items()},
            "pointwise": {name: sites.log_prob(x, is_scaled=False) for name, x in data.items()},
            "data": {name: sites.with_gaps(site) for name, site in data.items()},
        }

    def _latent_log_prob(self, site: sites.Site) -> Scalar:
        padding = _padding(site) if site["name"] in self._unused else 0
        return sites.log_prob(site).sum() + padding

    @functools.cached_property
    def data(self) -> dict[str, np.ndarray]:
        """The observed sites, with NaN where masked. A value made of latent ones is no datum."""
        trace = self._backwards
        fixed = {k: x for k, x in trace.results["data"].items() if not any(trace.reads(x).values())}
        with jax.ensure_compile_time_eval():
            return jax.device_get(trace.program(fixed)(trees.zeros(self.latent_shapes)))

    def pointwise(self, values: Values) -> Values:
        """With discrete sites, a datum's density given the others is a ratio of two sums."""
        plain = self._pointwise(values)

        def left_out(name: str) -> Array:
            like, scale = plain[name], runs.from_values(self.model, values).sites[name]["scale"]

            def total(i: Array, weight: Any) -> Scalar:
                is_other = (jnp.arange(like.size) != i).reshape(like.shape)
                return self._sum(values, {}, {name: jnp.where(is_other, 1.0, weight)})

            without = jax.lax.map(lambda i: total(i, 0), jnp.arange(like.size + 1))
            if scale is None:
                return (without[-1] - without[:-1]).reshape(like.shape)
            unscaled = jax.lax.map(lambda i: total(i, 1 / scale), jnp.arange(like.size))
            return (unscaled - without[:-1]).reshape(like.shape)

        return {name: left_out(name) if name in self._summed else plain[name] for name in self.data}

    @functools.cached_property
    def _pointwise(self) -> Program:
        return self.program("pointwise")

    def draw_discrete(self, key: PRNGKeyArray, values: Values) -> Values:
        """The discrete sites from their posterior given the values, and what is made of them."""
        (first, second), facts, new = jax.random.split(key), self.facts, {}
        if facts.discrete:
            indices = discrete.draw(first, self._tilted, values, facts.discrete, facts.history)
            new = self._given_discrete((values, indices))
        if self.unread:
            found = runs.from_values(self.model, values | new, second).sites
            new |= {name: jax.tree.map(jnp.asarray, found[name]["value"]) for name in self.unread}
        return new

    def simulate(self, key: PRNGKeyArray, values: Values) -> Values:
        if not self.facts.discrete.keys() <= values.keys():
            key, other = jax.random.split(key)
            values = values | self.draw_discrete(other, values)
        new = runs.from_values(self._kept, values, key).notes
        return {name: new[name].reshape(x.shape) for name, x in self.data.items()}

    def predict(self, key: PRNGKeyArray, values: Values, longer: list[str]) -> Values:
        """New data, the latent sites that the values lack, and the deterministic ones."""
        run = runs.from_values(self.model, values, key, longer)
        drawn = [*(self.unknowns.keys() - values.keys()), *longer, *self._extended]
        data = {name: run.notes[name].reshape(x.shape) for name, x in self.data.items()}
        return data | _derived(run) | {name: run.sites[name]["value"] for name in drawn}

    def means(self, values: Values) -> Values:
        """Of each datum's law; NaN where it has none, or needs a discrete site not given."""
        found = runs.from_values(self._kept, values).sites
        unknown = () if self.facts.discrete.keys() <= values.keys() else self._summed
        known = {k: None if k in unknown else sites.unwrapped(found[k]["fn"])[0] for k in self.data}
        return {name: laws.mean(law, self.data[name].shape) for name, law in known.items()}


def _derived(run: runs.Run) -> Values:
    sites = run.of_type("deterministic").items()
    return {name: jax.tree.map(jnp.asarray, site["value"]) for name, site in sites}


def _padding(site: sites.Site) -> Scalar:
    """The log density that a mask takes from a latent site."""
    return sites.own_law(site).log_prob(site["value"]).sum() - sites.log_prob(site, False).sum()


def _once(fn: Callable[[Any], Array], x: Any) -> np.ndarray | None:
    """A value that is needed once, so that compiling is all its cost. None if data are traced."""
    trace = Trace(fn, trees.shapes(x := jax.tree.map(jnp.asarray, x)))
    if checks.is_traced(program := trace.program(trace.results, ())):
        return None
    with jax.core.eval_context():
        return np.asarray(compiled.brief(Program.__call__)(program, x))
