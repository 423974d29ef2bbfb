"""A `Preconditioner` fitted to draws and their gradients.

The Gaussian nearest to the target in Fisher's divergence has the covariance C that solves
C Cov(gradient) C = Cov(draw), as in the sampler nutpie. For a Gaussian target that is exact from
any d + 1 draws, however little the chain has moved. So a preconditioner that is right stays right.
"""

from jaxtyping import Array

from jaxmp.adaptation.history import History, centered, leading_directions
from jaxmp.adaptation.tuners import Clock
from jaxmp.measures.low_rank import LowRank
from jaxmp.moves.roles import Preconditioner
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import arrays, trees


def refit(old: Preconditioner, history: History, is_used: Array, clock: Clock) -> Preconditioner:
    """The `fit`, whose unit keeps the step as stable as it was."""
    new, g = fit(old.root, history, is_used, clock), centered(history.rows[1], is_used)[1]
    return new._replace(unit=old.unit * _stiffness(old.root, g) / _stiffness(new.root, g))


def fit(old: LowRank, history: History, is_used: Array, clock: Clock) -> Preconditioner:
    (center, x), (slope, g) = (centered(rows, is_used) for rows in history.rows)
    num_draws, rank = history.num_draws(is_used), old.rank
    std = scales(old.std, center, x, slope, g)
    if 0 < rank < len(std):  # there scales spoil a prior that is right in all but a few directions
        xp = arrays.namespace(x)
        stds = xp.stack([std, xp.ones_like(std)])
        roots, misfits = arrays.each(lambda std: _fit(std, rank, x, g, num_draws), stds)
        root = trees.take(roots, xp.where(WARMUP.worth_scaling * misfits[1] < misfits[0], 1, 0))
    else:
        root, _ = _fit(std, rank, x, g, num_draws)
    mean, width = (
        center + root.color(root.transpose(slope)),
        _width(root, x, history, is_used, clock.t),
    )
    return Preconditioner(mean, root, width, unit=1 / _stiffness(root, g))


def _stiffness(root: LowRank, g: Array) -> Array:
    """One over the narrowest direction's standard deviation in the preconditioner."""
    xp, pulled = arrays.namespace(g), root.transpose(g)
    return xp.maximum(xp.linalg.norm(pulled @ _widest(pulled)), 1)


def scales(old: Array, center: Array, x: Array, slope: Array, g: Array) -> Array:
    """Each coordinate's own fit. If rounding has held one still, its gradient gives a guess."""
    xp = arrays.namespace(x)
    moved, pulled = (xp.linalg.norm(rows, axis=0) for rows in (x / old[None], g * old[None]))
    fitted = old * xp.where(pulled > 0, xp.sqrt(moved) / xp.sqrt(pulled), moved)
    least = 1000 * xp.finfo(x.dtype).eps * xp.abs(center)
    guess = xp.where(slope != 0, xp.minimum(1 / xp.abs(slope), 1000 * least), 0)
    return xp.where(moved > 0, fitted, xp.maximum(old, xp.maximum(least, guess)))


def _fit(std: Array, rank: int, x: Array, g: Array, num_draws: Array) -> tuple[LowRank, Array]:
    """The best root with these scales, and its misfit. It corrects where x + g is largest."""
    xp, root = arrays.namespace(x), LowRank.diagonal(std, rank)
    if rank:
        a, b = x / std[None], g * std[None]
        basis = leading_directions(a + b, rank)
        is_known = xp.arange(1, rank + 1) * WARMUP.draws_a_direction <= num_draws
        of_x, of_g = (_triangle(xp.where(is_known[None], rows @ basis.T, 0)) for rows in (a, b))
        _, values, right = xp.linalg.svd(of_g @ of_x.T)
        _, stretches, turn = xp.linalg.svd((right / xp.sqrt(values)[:, None]) @ of_x)
        root = LowRank(std, turn @ basis, stretches)
    residuals = root.whiten(x) + root.transpose(g)
    return root, xp.sum(residuals**2)


def _triangle(rows: Array) -> Array:
    """R with RᵀR = rowsᵀ rows, made invertible. To square first would lose half the digits."""
    xp = arrays.namespace(rows)
    norms = xp.linalg.norm(rows, axis=0)
    ridge = xp.where(norms > 0, 100 * xp.finfo(rows.dtype).eps * norms, 1)
    return xp.linalg.qr(xp.vstack([rows, xp.diag(ridge)]), mode="r")


def _widest(rows: Array) -> Array:
    """The first right singular vector, by the power method from the widest coordinate."""
    xp = arrays.namespace(rows)

    def turn(_: int, v: Array) -> Array:
        v = (rows @ v) @ rows
        return v / xp.maximum(xp.linalg.norm(v), xp.finfo(v.dtype).tiny)

    rows = rows / xp.maximum(xp.abs(rows).max(), xp.finfo(rows.dtype).tiny)
    widest = xp.argmax(xp.sum(rows**2, axis=0))
    return arrays.fori_loop(6, turn, (xp.arange(rows.shape[1]) == widest).astype(rows.dtype))


def _width(root: LowRank, x: Array, history: History, is_used: Array, t: Array) -> Array:
    """The widest direction's standard deviation in the preconditioner.

    Among many directions, one is always wide by chance. So it is found in one half of the
    history, and measured in the other, less the outliers that a point held in both would give.
    """
    xp, is_late = arrays.namespace(x), 4 * history.times >= 3 * t
    halves = xp.stack([is_used & is_late, is_used & ~is_late])
    white = root.whiten(x)
    w = arrays.each(lambda half: centered(white, half)[1], halves)
    along = xp.abs(xp.einsum("hnd,hd->hn", w, arrays.each(_widest, w)[::-1]))
    usual = xp.nanmedian(xp.where(halves, along, xp.nan), axis=1, keepdims=True)
    squares = xp.minimum(along, 4 * xp.nan_to_num(usual)) ** 2
    return xp.maximum(xp.sqrt(xp.sum(squares * is_used.sum()) / 2), 1)
