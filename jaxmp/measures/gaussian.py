"""The Gaussian measure on a PyTree."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmp.measures import noise, roots
from jaxmp.measures.matrix_free import MatrixFree
from jaxmp.measures.references import Invariant, WhiteNoiseMap
from jaxmp.support import checks, labels, trees
from jaxmp.support.conversion import convertible
from jaxmp.support.trees import LogDensity, Position, Scalar


class Gaussian(WhiteNoiseMap, Invariant):
    """N(mean, C) on any PyTree of arrays. Give at most one form of C; none means the identity.

    Args:
        mean: a PyTree. A scalar broadcasts against `std` or `cov`.
        std: independent standard deviations. A scalar broadcasts against `mean`.
        cov: a dense matrix over the flattened position, in the order of `jax.tree.leaves`.
        sqrt_cov: a linear function L from white noise to a position, with C = L Lᵀ.
        noise_shape: the shape of the array that `sqrt_cov` takes, if not that of `mean`.
        log_det: log |det L| for a `sqrt_cov` of more than 1,024 rows or columns, whose `logdensity`
            omits it otherwise. It must be given if such a root depends on traced values.

    Examples:
        >>> prior = jaxmp.Gaussian({"field": jnp.zeros(3), "level": 1.0}, 0.5)
        >>> prior.sample(jax.random.key(0), (10,))["field"].shape
        (10, 3)
    """

    mean: Position
    root: roots.Root

    @convertible
    def __init__(
        self,
        mean: PyTree,
        std: PyTree = None,
        *,
        cov: Float[Array, "d d"] | None = None,
        sqrt_cov: Callable[[PyTree], PyTree] | None = None,
        noise_shape: tuple[int, ...] | None = None,
        log_det: Any = None,
    ) -> None:
        if sum(form is not None for form in (std, cov, sqrt_cov)) > 1:
            raise ValueError("Give only one of std, cov and sqrt_cov.")
        if noise_shape is not None and sqrt_cov is None:
            raise ValueError("noise_shape describes the input of sqrt_cov: give both or neither.")
        if log_det is not None and sqrt_cov is None:
            raise ValueError("log_det is the determinant of sqrt_cov: give both or neither.")
        checks.finite("mean", mean)
        std = _by_labels(mean, std, cov)
        given, mean = mean, trees.as_arrays("mean", mean)
        is_scalar = eqx.is_array(mean) and mean.ndim == 0
        if sqrt_cov is not None:
            self.mean, self.root = _matrix_free(mean, sqrt_cov, noise_shape, log_det)
        elif cov is not None:
            self.mean = jnp.full(np.shape(cov)[:1], mean) if is_scalar else mean
            self.root = roots.Dense("cov", cov)
            self.root.check_fits("cov", self.mean)
        else:
            checks.positive("std", std)
            std = trees.as_arrays("std", 1.0 if std is None else std)
            self.mean = _widen(mean, std)
            if isinstance(given, int | float):  # a plain number has no precision of its own
                self.mean = trees.cast(self.mean, std)
            self.root = roots.Diagonal(trees.ravel(trees.broadcast("std", std, self.mean)))

    @property
    def std(self) -> Position:
        """The standard deviation of each coordinate."""
        if isinstance(self.root, roots.Diagonal):
            return trees.unravel(self.root.std, self.mean)
        if isinstance(self.root, roots.Dense):
            return trees.unravel(jnp.linalg.norm(self.root.cholesky, axis=1), self.mean)
        raise AttributeError("A matrix-free Gaussian has no std: estimate it from sample().")

    @property
    def white_size(self) -> int:
        return self.root.size

    @property
    def dtype(self) -> np.dtype:
        return trees.dtype(self.mean)

    @property
    def has_cheap_density(self) -> bool:
        return self.root.has_cheap_inverse

    def color(self, white: Float[Array, " n"]) -> Position:
        """L z: white noise made a draw from N(0, C)."""
        return trees.unravel(self.root.color(white), self.mean)

    def is_fixed(self) -> PyTree:
        """For each coordinate, whether it has no variance, as at a field's boundary."""
        white = noise.normal(jax.random.key(0), 0, self.white_size, self.dtype)
        return jax.tree.map(lambda x: x == 0, self.color(white))

    def point(self, white: Float[Array, " n"]) -> Position:
        """mean + L z."""
        return trees.add(self.mean, self.color(white))

    def crank_nicolson(self, key: PRNGKeyArray, row: Any, x: Position, rho: Scalar) -> Position:
        """m + ρ(x − m) + √(1 − ρ²) ξ, with ξ ~ N(0, C) from a row of the key.

        The change is summed first: added to x alone, a weak pull to the mean is rounded away.
        """
        rho = jnp.asarray(rho, trees.dtype(x))
        x = trees.where(rho == 0, trees.cast(self.mean, x), x)  # so that no bit depends on x
        pull = trees.scale(trees.add(x, self.mean, -1), rho - 1)
        spread = jnp.sqrt((1 - rho) * (1 + rho))
        if isinstance(self.root, roots.Diagonal):
            return noise.normal_around(key, row, x, self.root.std, spread, pull)
        white = noise.normal(key, row, self.root.size, trees.dtype(x))
        return trees.add(x, trees.add(pull, self.color(white), spread))

    def whiten(self, x: Position) -> Float[Array, " n"]:
        """L⁻¹ (x − mean)."""
        return self.root.whiten(trees.ravel(trees.add(self.conform("x", x), self.mean, -1)))

    def conform(self, name: str, x: PyTree, role: str = "Gaussian") -> Position:
        """`x` as a PyTree of arrays, which must have the shapes of the mean."""
        arrays = trees.as_arrays(name, x)
        if not trees.same_shapes(arrays, self.mean):
            raise ValueError(
                f"{name} has shape {trees.describe(arrays)} but the {role} has shape "
                f"{trees.describe(self.mean)}: make them the same."
            )
        return arrays

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Position:
        """Independent draws, with `shape` as the leading axes of every leaf."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        key, n, dtype = checks.key(key), self.root.size, trees.dtype(self.mean)
        draws = jax.vmap(lambda j: self.point(noise.normal(key, j, n, dtype)))(
            jnp.arange(math.prod(shape))
        )
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)

    def logdensity(self, x: Position) -> Scalar:
        """The log density at one position.

        With `sqrt_cov` it costs an iterative solve, which gives NaN where it fails.
        """
        white = self.whiten(x)
        constant = self.root.log_det() + 0.5 * white.size * math.log(2 * math.pi)
        return -0.5 * jnp.sum(white**2) - constant.astype(white.dtype)

    def log_ratio_of(self, other: "Gaussian") -> LogDensity:
        """The function log other(x) − log self(x), up to a constant."""
        sizes = other.root.size, self.root.size  # a field has more noise than cells
        if sizes[0] != sizes[1] and min(sizes) < trees.size(self.mean):
            raise ValueError("reference and prior must span the same space: match noise_shape.")
        ratio = jax.tree_util.Partial(_log_ratio, other, self)
        if self.root.has_cheap_inverse and other.root.has_cheap_inverse:
            return ratio
        key = jax.random.key(0)
        spans = jax.jit(lambda: jnp.isfinite(ratio(self.sample(key)) + ratio(other.sample(key))))()
        if not checks.is_traced(spans) and not spans:
            raise ValueError(
                "reference and prior must span the same space, but a draw from one has no density "
                "under the other: a sqrt_cov is singular, or needs float64 to be inverted."
            )
        return jax.tree_util.Partial(_nan_unless, spans, ratio)


def _log_ratio(top: Gaussian, bottom: Gaussian, x: Position) -> Scalar:
    a, b = top.whiten(x), bottom.whiten(x)
    a, b = (jnp.pad(z, (0, max(a.size, b.size) - z.size)) for z in (a, b))
    return 0.5 * jnp.sum((b - a) * (b + a))  # two long sums would cancel


def _nan_unless(holds: Array, fn: LogDensity, x: Position) -> Scalar:
    return jnp.where(holds, fn(x), jnp.nan)


def _by_labels(mean: PyTree, std: PyTree, cov: Any) -> PyTree:
    """`std` in the order of a labelled mean. Labels that disagree are refused."""
    if checks.is_traced((mean, std, cov)):
        return std
    if hasattr(cov, "coords") or hasattr(cov, "axes"):
        labels.check_square("cov", cov, [labels.label(x) for x in jax.tree.leaves(mean)], "mean")
    if std is None or jax.tree.structure(std) != jax.tree.structure(mean):  # type: ignore[operator]
        return std
    return jax.tree.map(lambda x, y: labels.aligned("std", x, labels.label(y), "mean"), std, mean)


def _widen(mean: PyTree, std: PyTree) -> Position:
    """`mean` with each scalar spread over the matching part of `std`."""

    def widen(value: Array, part: PyTree) -> PyTree:
        return value if value.ndim else trees.broadcast("mean", value, part)

    try:
        return jax.tree.map(widen, mean, std)
    except ValueError:  # `std` is the shallower tree
        return mean


def _matrix_free(
    mean: PyTree,
    sqrt_cov: Callable[[PyTree], PyTree],
    noise_shape: tuple[int, ...] | None,
    log_det: Any,
) -> tuple[Position, roots.Root]:
    apply = trees.as_function("sqrt_cov", sqrt_cov)
    shapes = trees.shapes(mean)
    if noise_shape is not None:
        shapes = jax.ShapeDtypeStruct(noise_shape, trees.dtype(mean))
    output = jax.eval_shape(lambda z: apply(z), shapes)
    if any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in jax.tree.leaves(output)):
        raise TypeError("sqrt_cov must return real arrays: use irfft, or take the real part.")
    return trees.broadcast("mean", mean, output), MatrixFree(apply, shapes, log_det)
