"""Any prior, as a map from white noise."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmp.measures import grouping, noise
from jaxmp.measures.marginals import from_numpyro, from_scipy
from jaxmp.measures.marginals.marginal import Marginals
from jaxmp.measures.references import WhiteNoiseMap
from jaxmp.support import checks, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.trees import Position, Scalar

_DERIVED = {"changes_chain": False}


class Prior(WhiteNoiseMap):
    """Independent parameters, each with its own distribution, as the image T(z) of white noise.

    pCN then moves z, and stays exact and indifferent to resolution (Chen, Dunlop,
    Papaspiliopoulos and Stuart, arXiv 1803.03344). Likelihoods and draws see only T(z), and no
    Jacobian is ever needed.

    Args:
        tree: a PyTree of frozen continuous SciPy distributions, NumPyro distributions,
            `Gaussian`s, fields, `periodic`s and other `Prior`s. Array parameters give an array.
            Dirichlet, LKJ and multivariate normal laws are among the distributions.

    Examples:
        >>> from scipy import stats
        >>> prior = jaxmp.Prior({"rate": stats.gamma(2), "shares": stats.beta([1, 2, 3], 2)})
        >>> prior.sample(jax.random.key(0), (10,))["shares"].shape
        (10, 3)
    """

    parts: tuple[Any, ...]
    structure: Any = eqx.field(static=True)
    transform: Any  # the function given to `map`
    members: tuple[tuple[int, ...], ...] = eqx.field(default=(), static=True, metadata=_DERIVED)
    groups: tuple[Any, ...] = eqx.field(default=(), metadata=_DERIVED)  # one for each of those

    @convertible
    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten_with_path(tree, is_leaf=_is_part)
        if not leaves:
            raise ValueError(f"A Prior needs at least one distribution, got {tree!r}.")
        self.parts = tuple(_part(_name("prior", path), leaf) for path, leaf in leaves)
        self.transform, self.members = None, grouping.alike(self.parts)
        self.groups = tuple(grouping.group([self.parts[i] for i in each]) for each in self.members)

    @convertible
    def map(self, fn: Callable[[Position], Position]) -> "Prior":
        """The law of `fn(q)` for q from this prior: a hierarchy, an ordering, a level set.

        `fn` is any JAX function, and may return any PyTree of arrays. It need not be invertible,
        so the new prior has no `logdensity`, and chains start at draws from it.

        Examples:
            >>> from scipy import stats
            >>> ordered = jaxmp.Prior(stats.uniform(np.zeros(3))).map(jnp.sort)
        """
        mapped = trees.replace(Prior(self), transform=trees.as_function("fn", fn))
        with checks.written_in_jax("The function given to map"):
            _ = mapped.shapes
        return mapped

    @property
    def white_size(self) -> int:
        return sum(part.white_size for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return max((np.dtype(part.dtype) for part in self.parts), key=lambda t: t.itemsize)

    @property
    def is_invertible(self) -> bool:
        return self.transform is None and all(part.is_invertible for part in self.parts)

    @property
    def has_cheap_density(self) -> bool:
        return self.is_invertible and all(getattr(x, "has_cheap_density", True) for x in self.parts)

    @property
    def is_proper(self) -> bool:
        return all(getattr(part, "is_proper", True) for part in self.parts)

    @property
    def circles(self) -> dict[tuple[Any, ...], tuple[Any, Any]]:
        """After `map`, an angle is a leaf that the function hands on as it is."""
        own = {
            (*path, *x): ends
            for path, part in self._named()
            for x, ends in getattr(part, "circles", {}).items()
        }
        if self.transform is None or not own:
            return own
        found = {}

        def follow(q: Position) -> None:
            given = {id(x): own[path] for path, x in jax.tree.leaves_with_path(q) if path in own}
            leaves = jax.tree.leaves_with_path(self.transform(q))
            found.update({path: given[id(x)] for path, x in leaves if id(x) in given})

        jax.eval_shape(follow, self.parts[0].shapes)
        return found

    @property
    def rays(self) -> list[np.ndarray]:
        parts = zip(np.cumsum([0, *self._sizes()]), self.parts, strict=False)
        return [start + x for start, part in parts for x in getattr(part, "rays", ())]

    def is_fixed(self) -> Position:
        if self.transform is not None:
            return super().is_fixed()
        return self.structure.unflatten(
            np.zeros(grouping.shape(x), bool) if grouping.is_plain(x) else x.is_fixed()
            for x in self.parts
        )

    def doubts(self, white: np.ndarray) -> list[str]:
        found = []
        pieces = np.split(np.asarray(white), np.cumsum(self._sizes())[:-1], axis=-1)
        for (path, part), z in zip(self._named(), pieces, strict=True):
            found += [x.replace("prior", _name("prior", path), 1) for x in part.doubts(z)]
        return found

    def point(self, white: Float[Array, " n"]) -> Position:
        """The parameters that a vector of white noise stands for."""
        if jnp.shape(white) != (self.white_size,):
            raise ValueError(f"white must have shape ({self.white_size},), got {jnp.shape(white)}.")
        white, starts = jnp.asarray(white), np.cumsum([0, *self._sizes()])
        values: dict[int, Position] = {}
        for members, unit in self._units():
            spans = [np.arange(starts[i], starts[i + 1]) for i in members]
            x = unit.point(grouping.take(white, np.concatenate(spans)))
            if members[1:] or isinstance(unit, Marginals):
                pieces = jnp.split(
                    grouping.once(x.ravel()), np.cumsum([len(x) for x in spans])[:-1]
                )
                pairs = zip(members, pieces, strict=True)
                values |= {i: piece.reshape(grouping.shape(self.parts[i])) for i, piece in pairs}
            else:
                values[members[0]] = x
        q = self.structure.unflatten(values[i] for i in range(len(self.parts)))
        if self.transform is None:
            return q
        return trees.as_arrays("The value of map's function", self.transform(q), floating=False)

    def whiten(self, x: Position) -> Float[Array, " n"]:
        """The white noise that stands for `x`; NaN outside the support."""
        return self._noise(x, lambda i, unit, value: unit.whiten(value))

    def draw_white(self, key: PRNGKeyArray, x: Position) -> Float[Array, " n"]:
        def draw(i: int, unit: Any, value: Position) -> Array:
            if isinstance(unit, Marginals):
                return unit.whiten(value)
            return unit.draw_white(noise.subkey(key, i), value)

        return self._noise(x, draw)

    def logdensity(self, x: Position) -> Scalar:
        """The log density at one position; −inf outside the support."""
        return jnp.asarray(sum(unit.logdensity(y) for _, unit, y in self._by_unit(x, "density")))

    def conform(self, name: str, x: PyTree, role: str = "prior") -> Position:
        """`x` as a PyTree of arrays, which must have the prior's shapes and lie in its support."""
        arrays = super().conform(name, x, role)
        if self.transform is None and not checks.is_traced((self, arrays)):
            values = self.structure.flatten_up_to(arrays)
            for (path, part), value in zip(self._named(), values, strict=True):
                if isinstance(part, Marginals):
                    part.check_contains(_name(name, path), value)
                else:
                    part.conform(_name(name, path), value, role)
        return arrays

    def _sizes(self) -> list[int]:
        return [part.white_size for part in self.parts]

    def _named(self) -> list[tuple[Any, Any]]:
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.parts))))
        return [(path, self.parts[i]) for path, i in paths]

    def _units(self) -> list[tuple[tuple[int, ...], Any]]:
        """What is computed in one piece: the places of some parts, and the map for them all."""
        groups = dict(zip(self.members, self.groups, strict=True))
        grouped = set(itertools.chain(*self.members))
        alone = {(i,): part for i, part in enumerate(self.parts) if i not in grouped}
        return sorted((groups | alone).items())

    def _noise(self, x: Position, of: Callable[..., Array]) -> Array:
        sizes = self._sizes()
        found: dict[int, Array] = {}
        for members, unit, value in self._by_unit(x, "inverse"):
            ends = np.cumsum([sizes[i] for i in members])[:-1]
            found |= zip(members, jnp.split(of(members[0], unit, value), ends), strict=True)
        return jnp.concatenate([found[i] for i in range(len(sizes))]).astype(self.dtype)

    def _by_unit(self, x: Position, wanted: str) -> list[tuple[tuple[int, ...], Any, Position]]:
        if self.transform is not None:
            raise ValueError(
                f"A prior made by map has no {wanted}: use mpcn or with_prior, and let chains "
                "start at draws from it."
            )
        values = self.structure.flatten_up_to(super().conform("x", x))
        return [
            (each, unit, trees.ravel([values[i] for i in each]) if each[1:] else values[each[0]])
            for each, unit in self._units()
        ]


def _is_part(node: Any) -> bool:
    return isinstance(node, WhiteNoiseMap) or from_numpyro.is_distribution(node)


def _name(root: str, path: Any) -> str:
    return root + jax.tree_util.keystr(path)


def _part(name: str, leaf: Any) -> Any:
    if isinstance(leaf, WhiteNoiseMap):
        return leaf
    if from_numpyro.is_distribution(leaf):
        return from_numpyro.convert(name, leaf)
    if (part := from_scipy.convert(name, leaf)) is not None:
        return part
    if isinstance(leaf, type):
        raise TypeError(f"{name} is not frozen: call {leaf.__name__} with its parameters.")
    raise TypeError(
        f"{name} must be a distribution, such as stats.gamma(2), got {type(leaf).__name__}: "
        "keep constants in the model, and write bounds as stats.uniform(low, high - low)."
    )
