"""Gaussian noise on data that may have gaps: independent, or correlated.

A residual here is real, and 0 wherever its datum is missing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmp.models.complex_numbers import is_complex
from jaxmp.models.data import under
from jaxmp.support import checks, trees
from jaxmp.support.labels import Label, check_square
from jaxmp.support.trees import Scalar

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_MOST_ROUNDING = 0.25  # the length of the whitened rounding errors


class Independent(NamedTuple):
    """The noise on one array."""

    std: Array
    is_observed: Array | None

    def whiten(self, residual: Array) -> Array:
        return residual / self._std()

    def log_det(self) -> Scalar:
        return total(jnp.log(self._std()))

    def num_data(self, dtype: Any) -> Any:
        return self.std.size if self.is_observed is None else self.is_observed.sum(dtype=dtype)

    def pointwise(self, residual: Array) -> Array:
        return -0.5 * self.whiten(residual) ** 2 - jnp.log(self._std()) - LOG_SQRT_2PI

    def color(self, white: Array) -> Array:
        return self.std * white

    def rounding(self, data: Array, weights: Any = 1.0) -> float:
        """How far rounding may move the observed data in all, in standard deviations."""
        y, std = np.asarray(data), np.asarray(self.std, float)
        with np.errstate(all="ignore"):
            errors = 0.5 * np.spacing(np.abs(y)) * weights / np.where(std > 0, std, np.nan)
        return float(np.sqrt(np.nansum(errors**2)))

    def _std(self) -> Array:
        return self.std if self.is_observed is None else jnp.where(self.is_observed, self.std, 1)


class Correlated(NamedTuple):
    """The noise on a PyTree, flattened. The matrices have no units, so their squares are safe."""

    sizes: Independent
    cholesky: Float[Array, "n n"]  # of the correlation
    whitening: Float[Array, "n n"]  # the inverse factor of its observed part, and 1 at a gap

    def whiten(self, residual: PyTree) -> Array:
        scaled = self.sizes.whiten(trees.ravel(residual))
        return jnp.matmul(self.whitening, scaled, precision="highest")

    def log_det(self) -> Scalar:
        return self.sizes.log_det() - total(jnp.log(jnp.diag(self.whitening)))

    def num_data(self, dtype: Any) -> Any:
        return self.sizes.num_data(dtype)

    def pointwise(self, residual: PyTree) -> PyTree:
        """The density of each datum given all the others, which is what leaving one out needs."""
        norms = jnp.linalg.norm(self.whitening, axis=0)
        z = jnp.matmul(self.whiten(residual), self.whitening, precision="highest") / norms
        return trees.unravel(-0.5 * z**2 - jnp.log(self.sizes.std / norms) - LOG_SQRT_2PI, residual)

    def color(self, white: PyTree) -> PyTree:
        noise = jnp.matmul(self.cholesky, trees.ravel(white), precision="highest")
        return trees.unravel(self.sizes.color(noise), white)

    def kriged(self, residual: PyTree) -> PyTree:
        """The mean of the noise at every datum, given its values at the observed ones."""
        weights = jnp.matmul(self.whiten(residual), self.whitening, precision="highest")
        white = jnp.matmul(weights, self.cholesky, precision="highest")
        return self.color(trees.unravel(white, residual))

    def rounding(self, data: PyTree) -> float:
        """Each datum counts against its deviation given all the others."""
        return self.sizes.rounding(trees.ravel(data), np.linalg.norm(self.whitening, axis=0))


def correlated(cov: Any, data: PyTree, is_observed: PyTree) -> Correlated:
    """Factor a covariance: in float64 if it is known, and so once and for all."""
    size = trees.size(data)
    if np.ma.is_masked(cov):
        raise ValueError("noise_cov has masked entries: fill them, and mask the data instead.")
    if np.shape(cov) != (size, size):
        raise ValueError(
            f"noise_cov must have shape {(size, size)}, a row for each datum, missing ones "
            f"included; got {np.shape(cov)}."
        )
    cov = jnp.asarray(cov) if checks.is_traced(cov) else np.asarray(cov)
    checks.positive_definite("noise_cov", cov)
    xp: Any
    if checks.is_traced((cov, is_observed)):
        xp, solve = jnp, jax.scipy.linalg.solve_triangular
    else:
        from scipy import linalg

        xp, solve, cov = np, linalg.solve_triangular, cov.astype(float)
    std, counts = xp.sqrt(xp.diag(cov)), None
    correlation, identity = cov / xp.outer(std, std), xp.eye(size)
    whole = part = xp.linalg.cholesky(correlation)
    if is_observed is not None:
        counts = xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(is_observed)])
        part = xp.linalg.cholesky(xp.where(xp.outer(counts, counts), correlation, identity))
    noise = Correlated(Independent(std, counts), whole, solve(part, identity, lower=True))
    kinds = {is_complex(x) for x in jax.tree.leaves(data)}
    if kinds == {True, False}:
        raise ValueError("noise_cov spans real and complex data: give each data set its own.")
    if True in kinds:  # the real and the imaginary parts each have this covariance
        twice = lambda x: xp.repeat(x, 2) if x.ndim == 1 else xp.kron(x, xp.eye(2))  # noqa: E731
        noise = jax.tree.map(twice, noise)
    return jax.tree.map(jnp.asarray, noise)


def at(
    q: Any, std: PyTree, cov: PyTree, data: PyTree, is_observed: PyTree
) -> tuple[list[Any], Any]:
    """The noise on each independent part of the data, and the tree of those parts."""

    def at_q(name: str, tree: PyTree) -> PyTree:
        value = lambda x: trees.as_arrays(name, x(q)) if callable(x) else x  # noqa: E731
        return jax.tree.map(value, tree, is_leaf=callable)

    if cov is not None:
        return jax.tree.flatten(factored(at_q("noise_cov", cov), data, is_observed), _is_settled)
    stds, structure = jax.tree.flatten(trees.broadcast("noise_std", at_q("noise_std", std), data))
    noises = map(Independent, stds, _parts(structure, is_observed))
    return list(map(_for_parts, noises, jax.tree.leaves(data))), structure


def rounding_warning(noises: list[Any], data: list[PyTree]) -> str | None:
    if checks.is_traced((noises, data)):
        return None
    size = math.hypot(*(each.rounding(y) for each, y in zip(noises, data, strict=True)))
    if size <= _MOST_ROUNDING:
        return None
    return (
        f"{trees.dtype(data)} cannot resolve the data against their noise: rounding moves them by "
        f"up to {size:.2g} standard deviations in all, which distorts the posterior. Subtract an "
        "offset from the data and the model, give NumPy float64 data to infer, or enable float64."
    )


def _for_parts(noise: Independent, data: Array) -> Independent:
    """The real and the imaginary part of a datum each have its deviation."""
    return jax.tree.map(lambda x: jnp.stack([x, x], -1), noise) if is_complex(data) else noise


def factored(cov: PyTree, data: PyTree, is_observed: PyTree, labels: PyTree = None) -> PyTree:
    """`cov` with its matrices factored. Functions wait for a position."""

    def factor(matrix: Any, part: PyTree, is_observed: PyTree, labels: PyTree) -> Any:
        if callable(matrix):
            return trees.as_function("noise_cov", matrix)
        if isinstance(matrix, Correlated):
            return matrix
        if labels is not None:
            check_square(
                "noise_cov", matrix, jax.tree.leaves(labels, lambda x: isinstance(x, Label))
            )
        return correlated(matrix, part, is_observed)

    matrices, structure = jax.tree.flatten(cov, lambda x: _is_settled(x) or trees.is_numbers(x))
    parts = (
        under("noise_cov", structure, data),
        *(_parts(structure, x) for x in (is_observed, labels)),
    )
    return jax.tree.unflatten(structure, map(factor, matrices, *parts))


def _is_settled(node: Any) -> bool:
    return isinstance(node, Correlated) or callable(node)


def _parts(structure: Any, tree: PyTree) -> list[PyTree]:
    return [None] * structure.num_leaves if tree is None else structure.flatten_up_to(tree)


def total(terms: Array) -> Scalar:
    """A sum. A few terms are added one by one: under `vmap`, a CPU reduces a short axis slowly."""
    return jnp.sum(terms) if terms.size > 8 else sum(terms.ravel(), jnp.zeros((), terms.dtype))
