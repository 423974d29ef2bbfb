"""The direction of L-BFGS (Nocedal 1980), over the array API. Leading axes are a batch."""

from typing import Any

from jaxmp.support import arrays


def direction(slope: Any, moves: Any, bends: Any, variances: Any) -> Any:
    """The inverse Hessian times the slope, by the two-loop recursion.

    Args:
        moves: the last changes of position, shaped (..., pair, d), newest first; or zeros.
        bends: the changes of the slope that they made, signed so that the curvature is positive.
        variances: the diagonal of the first guess.
    """
    xp, shares, memory = arrays.namespace(slope), [], range(moves.shape[-2])
    products = xp.vecdot(moves, bends)
    rates = (products > 0) / xp.where(products > 0, products, 1)
    for k in memory:
        shares.append(rates[..., k] * xp.vecdot(moves[..., k, :], slope))
        slope = slope - shares[k][..., None] * bends[..., k, :]
    way = variances * slope
    for k in reversed(memory):
        share = shares[k] - rates[..., k] * xp.vecdot(bends[..., k, :], way)
        way = way + share[..., None] * moves[..., k, :]
    return way
