"""What NumPyro's record of one site tells."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxmp.models.numpyro import scalars, stand_ins
from jaxmp.models.numpyro.families import through, transport
from jaxmp.models.numpyro.transport import Transport
from jaxmp.support import checks

Site = dict[str, Any]
UNROLLED = "_unwrapped"
FIXED_LAW = "jaxmp_fixed_law"  # the key of a centred site's stand-in, in its `infer`
CASES = "jaxmp_cases"  # the axis of a `vmap` over values of the discrete sites


def unwrapped(law: Any) -> tuple[Any, list[Any]]:
    """The law under any plates and masks, and those masks in the shapes of its values."""
    masks = []
    while isinstance(law, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(law, dist.MaskedDistribution) and law._mask is not True:
            is_flag = isinstance(law._mask, bool)
            masks.append(law._mask if is_flag else law._mask[(..., *[None] * law.event_dim)])
        law = law.base_dist
    return law, masks


def is_flat(law: Any) -> bool:
    law, masks = unwrapped(law)
    if isinstance(law, dist.TransformedDistribution) and is_flat(law.base_dist):
        return True
    return isinstance(law, dist.ImproperUniform) or any(x is False for x in masks)


def shape(site: Site) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"]["sample_shape"]))


def is_unrolled(site: Site) -> bool:
    """`CircularReparam` repeats an angle's density along the line. Here one turn has no seam."""
    return site["name"].endswith(UNROLLED) and is_flat(site["fn"])


def own_law(site: Site) -> Any:
    """The site's law with no mask. `mask(False)` is a way of writing a flat prior."""
    law, masks = unwrapped(site["fn"])
    if is_unrolled(site):
        return dist.ImproperUniform(dist.constraints.circular, law.batch_shape, law.event_shape)
    if any(x is False for x in masks):
        return dist.ImproperUniform(law.support, law.batch_shape, law.event_shape)
    return law


def transport_of(site: Site) -> Transport:
    if (fixed := site["infer"].get(FIXED_LAW)) is not None:
        near, law = transport(fixed, shape(site)), own_law(site)
        return near._replace(
            excess=lambda x: near.excess(x) + jnp.sum(law.log_prob(x) - fixed.log_prob(x))
        )
    try:
        return transport(own_law(site), shape(site))
    except NotImplementedError as error:
        raise ValueError(
            f"The site {site['name']!r} has a support that NumPyro cannot map to free numbers: "
            "build it from simpler sites."
        ) from error


def over_cases(site: Site) -> Transport:
    """For a law that depends on discrete sites: one map for all cases, to a mixture of them."""
    law = own_law(site)
    if isinstance(law, dist.Delta):
        raise ValueError(f"The site {site['name']!r} has one value: make it deterministic.")
    if (own := transport_of(site)).is_radial:
        return own

    def gathered(arrays: Any) -> list[Array]:
        whole = (jnp.broadcast_to(jnp.asarray(x, float), shape(site)) for x in arrays)
        return [jax.lax.all_gather(x, CASES) for x in whole]

    support = stand_ins.elementwise(law.support)
    if stand_ins.has_bounds(support):
        low, high = gathered(stand_ins.bounds(support))
        support = dist.constraints.interval(low.min(0), high.max(0))
    if (moments := stand_ins.moments(law)) is None:
        near = stand_ins.with_moments(None, support)
    else:
        near = scalars.mixture(stand_ins.with_moments(gathered(moments), support))
    return through(stand_ins.onto(support), near, law, shape(site))


def is_discrete(site: Site) -> bool:
    law = unwrapped(site["fn"])[0]
    return not isinstance(law, dist.Delta) and law.support.is_discrete


def is_scanned(site: Site) -> bool:
    return "_scan_current_index" in site["infer"]


def blank(site: Site) -> Array:
    """A value for a run in which only its shape matters."""
    return jnp.zeros(shape(site), int if is_discrete(site) else float)


def made_of(site: Site) -> list[Array]:
    """The traced arrays in a site's law, and in its value unless that is a latent one."""
    is_latent = site["type"] == "sample" and not site["is_observed"]
    parts = [site.get("fn"), site.get("scale"), None if is_latent else site["value"]]
    return [x for x in jax.tree.leaves(parts) if checks.is_traced(x)]


def categories(site: Site) -> Array:
    if not (law := unwrapped(site["fn"])[0]).has_enumerate_support:
        raise ValueError(
            f"The latent site {site['name']!r} is discrete, and a {type(law).__name__} cannot be "
            "summed out: sum over it in a numpyro.factor, or give it a continuous law."
        )
    return jnp.ravel(law.enumerate_support(expand=False))


def any_value(site: Site, case: Any = 0) -> Array:
    values = categories(site)
    return jnp.broadcast_to(values[case % len(values)], shape(site))


def log_prob(site: Site, is_scaled: bool = True) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support values")
        terms = site["fn"].log_prob(site["value"])
    return site["scale"] * terms if is_scaled and site["scale"] is not None else terms


def axes(site: Site, rank: int) -> list[str | None]:
    """The plate along each axis of the site's value, where there is one."""
    names: list[str | None] = [None] * rank
    event_dim = site["fn"].event_dim if site["type"] == "sample" else None
    frames, sizes = site.get("cond_indep_stack", ()), np.shape(site["value"])
    # A deterministic site does not say how many of its last axes are no plate's.
    for extra in range(rank) if event_dim is None else [event_dim]:
        if all(rank >= extra - x.dim and sizes[x.dim - extra] == x.size for x in frames):
            for frame in frames:
                names[frame.dim - extra] = frame.name
            break
    return names


def is_angle(site: Site) -> bool:
    return stand_ins.elementwise(own_law(site).support) is dist.constraints.circular


def is_factor(site: Site) -> bool:
    return isinstance(unwrapped(site["fn"])[0], dist.Unit)


def _data_shape(site: Site) -> tuple[int, ...]:
    return np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())


def num_data(site: Site) -> int:
    return math.prod(site["fn"].batch_shape if is_factor(site) else _data_shape(site))


def for_each_datum(site: Site) -> Any:
    law, whole = unwrapped(site["fn"])[0], _data_shape(site)
    return law.expand(whole[: len(whole) - law.event_dim])


def with_gaps(site: Site) -> Array:
    value = jnp.broadcast_to(site["value"], _data_shape(site))
    for mask in unwrapped(site["fn"])[1]:
        value = jnp.where(mask, value, jnp.nan)
    return value
