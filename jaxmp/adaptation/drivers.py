"""Which coordinates drive the scales and the means of the others, from draws and their gradients.

Standardise a coordinate x and its gradient g. If x is an independent Gaussian, x + g and x² − g²
vanish. Otherwise they show where its mean and its scale are, point by point. The drivers are the
coordinates that best predict those, chosen by forward selection. One that is itself driven may
predict its fellows as well as their driver does, but has heavier tails, which count against it.
"""

from jaxtyping import Array, Bool, Float, Int

from jaxmp.adaptation.history import centered
from jaxmp.support import arrays

Rows = Float[Array, "n d"]


def choose(x: Rows, g: Rows, is_used: Bool[Array, " n"], count: int) -> Int[Array, " count"]:
    """The drivers, strongest first. Its time is linear in the dimension, for a given n."""
    xp, (_, x), (_, g) = arrays.namespace(x), centered(x, is_used), centered(g, is_used)
    scale, n = xp.sqrt(xp.abs(x).sum(0) / xp.abs(g).sum(0)), is_used.sum().astype(x.dtype)
    v, g = xp.nan_to_num(xp.stack([x / scale, g * scale])) * xp.sqrt(n)
    size = 1 + v**2 + g**2  # which keeps the signs within ±1, so that no few points decide
    signs = xp.stack([(v**2 - g**2) / size, (v + g) / xp.sqrt(4 * size)], axis=1)

    def pick(i: Array, carry: tuple[Array, Rows, Array]) -> tuple[Array, Rows, Array]:
        signs, x, chosen = carry
        is_taken = xp.any(chosen[:, None] == xp.arange(x.shape[1]), axis=0)
        x = _unit(x)
        squares = x**2 - is_used[:, None] / n - x * xp.sum(x**3, axis=0)  # orthogonal to 1 and x
        predictors = xp.stack([x, _unit(squares)], axis=1)
        kurtosis = xp.maximum(n * xp.sum(x**4, axis=0), 3)
        gains = _explained(predictors, signs) / xp.sqrt(kurtosis)
        driver = xp.argmax(xp.where(is_taken, -xp.inf, gains))
        basis = predictors[..., driver]
        signs = signs - xp.tensordot(basis, xp.tensordot(basis.T, signs, 1), 1)
        x = x - xp.outer(basis[:, 0], basis[:, 0] @ x)
        return signs, x, xp.where(xp.arange(count) == i, driver.astype(xp.int32), chosen)

    return arrays.fori_loop(count, pick, (signs, x, xp.full(count, -1, xp.int32)))[2]


def _unit(columns: Rows) -> Rows:
    xp = arrays.namespace(columns)
    return xp.nan_to_num(columns / xp.linalg.norm(columns, axis=0))


def _explained(predictors: Float[Array, "n 2 d"], signs: Float[Array, "n 2 d"]) -> Array:
    """For each coordinate, the sum of squares that it explains in the signs of all the others."""
    p, s = (x.reshape(len(x), -1) for x in (predictors, signs))
    squares = (s.T @ p) ** 2 if s.shape[1] < 2 * len(s) else (s @ s.T @ p) * p
    own = (predictors[:, None] * signs[:, :, None]).sum(axis=0) ** 2
    return squares.sum(axis=0).reshape(2, -1).sum(axis=0) - own.sum(axis=(0, 1))
