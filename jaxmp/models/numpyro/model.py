"""A NumPyro model as a prior and a likelihood."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmp.measures import noise
from jaxmp.measures.references import WhiteNoiseMap, conform_to
from jaxmp.models.data import Labels
from jaxmp.models.programs import Program
from jaxmp.results import derived, export
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.densities import density
from jaxmp.support.labels import Label
from jaxmp.support.trees import Position, Scalar

_NOT_COMPARED = {"changes_chain": False}  # by a checkpoint, which knows the programs' arrays


@partial(convertible, at_once=True)
def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "NumPyroModel":
    """A NumPyro model, called with these arguments, for `infer` and for every sampler.

    A position is a dict of its latent and deterministic sites. Each latent site is made from white
    noise and the sites before it, so it does not matter whether the model was written centred.
    Discrete sites are summed out, and `infer` draws them afterwards from their posterior. The model
    and its data are read once, now.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def coin(flips):
        ...     bias = numpyro.sample("bias", dist.Uniform())
        ...     numpyro.sample("flips", dist.Bernoulli(bias), obs=flips)
        >>> model = jaxmp.from_numpyro(coin, jnp.array([1, 1, 0]))
        >>> sampler = jaxmp.mpcn(model.loglikelihood, model.prior, num_proposals=8)
    """
    if not callable(model):
        raise TypeError(
            f"model must be a function that calls numpyro.sample, got {type(model).__name__}: "
            "write from_numpyro(model, x, y=y), without calling it."
        )
    try:
        from jaxmp.models.numpyro.reading import Reading
    except ModuleNotFoundError as error:
        raise ImportError('from_numpyro needs NumPyro: pip install "jaxmp[numpyro]".') from error
    reading = Reading(model, args, kwargs)
    prior = Sites(reading.point, reading.program("white"), reading.program("log_prior"), reading)
    return NumPyroModel(prior, reading.program("loglikelihood"))


def _read_again(source: tuple[Any, Any, Any], part: str | None = None) -> Any:
    model = from_numpyro(source[0], *source[1], **source[2])
    return model if part is None else getattr(model, part)


class Level(NamedTuple):
    """A latent site whose law depends on others."""

    name: str
    places: np.ndarray  # in the white noise
    shares_parents: bool  # whether it has more independent draws than they have numbers


class Sites(WhiteNoiseMap):
    """The model's prior, or near it: a site with no quantile function has a stand-in."""

    to_sites: Program
    to_white: Program
    log_prior: Program
    reading: Any = eqx.field(static=True, metadata=_NOT_COMPARED)

    @property
    def white_size(self) -> int:
        return trees.size(self.reading.white_shapes)

    @property
    def dtype(self) -> np.dtype:
        return trees.dtype(self.reading.white_shapes)

    @property
    def is_proper(self) -> bool:
        return not self.reading.improper

    @property
    def improper(self) -> list[str]:
        """The sites whose priors are flat, or lack their constants."""
        return self.reading.improper

    @property
    def circles(self) -> dict[tuple[Any, ...], tuple[Any, Any]]:
        return {(DictKey(name),): (-np.pi, np.pi) for name in self.reading.facts.angles}

    @property
    def rays(self) -> list[np.ndarray]:
        shapes, radial = self.reading.white_shapes, self.reading.facts.radial
        return [
            x.reshape(-1, shapes[k].shape[-1]) for k, x in self._places().items() if k in radial
        ]

    def levels(self) -> list[Level]:
        """The sites that `NumPyroModel.centred` can change, and that the data could pin.

        They cannot pin more numbers than they have, so all but a site's parents must be fewer.
        """
        places, facts = self._places(), self.reading.facts
        parents = {name: self.reading.num_parents(name) for name in facts.centrable}
        return [
            Level(name, places[name], facts.centrable[name] > count)
            for name, count in parents.items()
            if count and places[name].size and self.white_size - count <= facts.num_data
        ]

    def _places(self) -> dict[str, np.ndarray]:
        names = sorted(self.reading.white_shapes)
        ends = np.cumsum([self.reading.white_shapes[name].size for name in names])
        return dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def is_fixed(self) -> Position:
        """A deterministic site may be constant, and so may part of one that is constrained."""
        white = self.reading.white_shapes

        def flags(name: str, x: Any) -> np.ndarray:
            return np.full(x.shape, name not in white or white[name].size < x.size)

        return {k: jax.tree.map(partial(flags, k), x) for k, x in self.shapes.items()}

    def point(self, white: Float[Array, " n"]) -> Position:
        if jnp.shape(white) != (self.white_size,):
            raise ValueError(f"white must have shape ({self.white_size},), got {jnp.shape(white)}.")
        return self.to_sites(trees.unravel(white, self.reading.white_shapes))

    def whiten(self, x: Position) -> Float[Array, " n"]:
        """It reads the latent sites only. NaN outside the support."""
        latent = self.latent("x", x)
        white = trees.ravel(self.to_white(latent))
        return jnp.where(self.log_prior(latent) > -jnp.inf, white, jnp.nan)

    def draw_white(self, key: PRNGKeyArray, x: Position) -> Float[Array, " n"]:
        """A direction leaves the length of its noise free."""
        white = trees.unravel(self.whiten(x), self.reading.white_shapes)
        fresh = trees.unravel(noise.normal(key, 0, self.white_size, self.dtype), white)
        for name in self.reading.facts.radial:
            white[name] *= jnp.linalg.norm(fresh[name], axis=-1, keepdims=True)
        return trees.ravel(white)

    def logdensity(self, x: Position) -> Scalar:
        return self.log_prior(self.latent("x", x))

    def latent(self, name: str, x: Any) -> dict[str, Array]:
        shapes = self.reading.latent_shapes
        if not isinstance(x, Mapping) or not set(shapes) <= set(x):
            raise ValueError(f"{name} must be a dict with the latent sites {list(shapes)}.")
        return conform_to(shapes, name, {site: x[site] for site in shapes}, "model")

    def conform(self, name: str, x: Any, role: str = "prior") -> Position:
        """The deterministic sites are computed anew, so they may be left out."""
        latent = self.latent(name, x)
        white = self.to_white(latent)
        if not checks.is_traced(white) and not np.isfinite(self.whiten(latent)).all():
            sites = [site for site, z in white.items() if not np.isfinite(z).all()]
            where = f"{name}[{sites[0]!r}]" if sites else name
            raise ValueError(f"{where} is outside its prior's support: give a value inside.")
        return self.to_sites(white) | latent

    def __reduce__(self) -> Any:
        return _read_again, (self.reading.source, "prior")


class NumPyroModel(trees.Node):
    """A NumPyro or PyMC model. `loglikelihood` plus `prior.logdensity` is its density."""

    prior: Sites
    likelihood: Program

    @density
    def loglikelihood(self, q: Position) -> Scalar:
        """The observed sites and the factors, and the ratio of the prior to any stand-in."""
        if self.flaw:
            raise ValueError(
                f"{self.flaw}, so this model serves only predict: give it all its data."
            )
        return self.likelihood(self.prior.latent("q", q))

    @density
    def logdensity(self, q: Position) -> Scalar:
        """The log joint density of the sites."""
        log_prior = self.prior.logdensity(q)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, self.loglikelihood(q) + log_prior)

    @property
    def dims(self) -> dict[str, list[str]]:
        """The names of the axes of each site that lies in a plate, for ArviZ."""
        reading = self.prior.reading
        return self.dims_of({*self.prior.shapes, *reading.discrete_names, *reading.unread})

    def dims_of(self, names: Iterable[str]) -> dict[str, list[str]]:
        axes = self.prior.reading.whole.axes
        taken, known = (None, "chain", "draw", *axes), sorted(axes.keys() & names)
        return {
            name: [f"{name}_dim_{i}" if x in taken else x for i, x in enumerate(axes[site])]
            for site, name in zip(known, export.named(dict.fromkeys(known, 0)), strict=True)
            if any(axes[site])
        }

    @property
    def flaw(self) -> str | None:
        """Why it can predict but not be fitted, if that is so."""
        return self.prior.reading.flaw

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The values along a PyMC model's named axes."""
        return dict(self.prior.reading.facts.about.coords)

    @property
    def constant_data(self) -> dict[str, np.ndarray]:
        """A PyMC model's `Data` that are not observed."""
        return dict(self.prior.reading.facts.about.constants)

    @property
    def discrete(self) -> list[str]:
        """The names of the sites that are summed out."""
        return list(self.prior.reading.facts.discrete)

    def completed(self, key: PRNGKeyArray, draws: Position) -> Position:
        """Draws shaped (chain, draw, ...), with the discrete sites drawn from their posterior.

        The deterministic sites that read them come too. `infer` calls this on its draws.
        """
        latent = {name: draws[name] for name in self.prior.reading.latent_shapes}
        leading = jax.tree.leaves(latent)[0].shape[:2]
        if not (self.discrete or self.prior.reading.unread) or not all(leading):
            return draws
        return draws | derived.at_random(self.prior.reading.draw_discrete, key, latent)

    def fits(self, draws: Position) -> bool:
        """Whether these could be draws of this model given its data, and not of one before it."""
        reading = self.prior.reading
        needed = reading.latent_shapes if self.data else reading.unknowns
        shapes = {k: np.shape(draws[k])[2:] for k in needed if k in draws}
        return not self.flaw and shapes == {k: x.shape for k, x in needed.items()}

    def predict(self, key: PRNGKeyArray, draws: Position) -> dict[str, np.ndarray]:
        """See `jaxmp.predict`."""
        reading, longer = self.prior.reading, []
        known = {k: draws[k] for k in reading.unknowns if isinstance(draws, dict) and k in draws}
        if not known:
            raise ValueError(
                f"The draws have none of the model's latent sites {list(reading.unknowns)}: give a "
                "result of a model with the same unknowns."
            )
        for name, x in known.items():
            old, new = x.shape[2:], reading.unknowns[name].shape
            if name in reading.whole.scanned and old[1:] == new[1:] and () < old < new:
                longer.append(name)
            elif old != new:
                raise ValueError(
                    f"{name!r} has shape {old} in the draws, and {new} in the model. Keep its "
                    "shape, and give any new entries a site of another name."
                )
        if flat := [x for x in reading.whole.flat if x not in known or x in longer]:
            raise ValueError(f"{flat[0]!r} is new, and has a flat prior: give it a proper one.")

        def one(key: PRNGKeyArray, values: Position) -> Position:
            typed = trees.cast(values, {name: reading.unknowns[name] for name in values})
            return reading.predict(key, typed, longer)

        return derived.at_random(one, key, known)

    def _given(self, q: Position) -> dict[str, Array]:
        """The latent sites, and the discrete ones if q has them."""
        known = {name: q[name] for name in self.discrete} if set(self.discrete) <= set(q) else {}
        return self.prior.latent("q", q) | known

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The observed sites, with NaN where they are masked."""
        return self.prior.reading.data

    @property
    def labels(self) -> Labels:
        def label(name: str, rank: int) -> Label:
            axes = [None] * rank + self.prior.reading.facts.axes.get(name, [])
            dims = tuple(axes[len(axes) - rank :])
            return Label(name, dims, tuple(self.coords.get(x) for x in dims))

        return Labels([label(name, self.data[name].ndim) for name in sorted(self.data)])

    def centred(self, names: list[str], white: Any) -> "NumPyroModel":
        """The same joint density, under a prior that fixes these sites' laws as at this noise."""
        from jaxmp.models.numpyro.centring import Centred

        values = self.prior.latent("white", self.prior.point(white))
        return from_numpyro(Centred.at(self.prior.reading.model, values, names))

    def forward(self, q: Position) -> dict[str, Array]:
        """The mean of each observed site."""
        return self.prior.reading.means(self._given(q))

    def mean_data(self, q: Position, predicted: dict[str, Array]) -> dict[str, Array]:
        return predicted

    def pointwise_loglikelihood(self, q: Position, predicted: Any = None) -> dict[str, Array]:
        """Each datum's log density given q, or each event's if the law is multivariate."""
        return self.prior.reading.pointwise(self.prior.latent("q", q))

    def simulate(self, key: PRNGKeyArray, q: Position, predicted: Any = None) -> dict[str, Array]:
        """New data for each observed site."""
        return self.prior.reading.simulate(checks.key(key), self._given(q))

    def __reduce__(self) -> Any:
        return _read_again, (self.prior.reading.source,)
