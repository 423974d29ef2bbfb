"""Where PyMC's density of a variable does not integrate to 1, which only the evidence shows."""

import math
from typing import Any

import numpy as np
import pymc
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.transforms import LogTransform
from pytensor.graph import ancestors

from jaxmp.models.pymc.laws import Twin, family, parameters


def is_same(a: Any, b: Any) -> bool:
    """Of two transforms. An interval's bounds come from its function."""
    code = [getattr(getattr(x, "args_fn", None), "__code__", None) for x in (a, b)]
    return type(a) is type(b) and code[0] is code[1]


def is_improper(variable: Any, named: list[Any]) -> bool:
    """Whether its law, or one that it is built from, is flat or has no constant."""
    others = [x for x in named if x is not variable]
    parts = [x for x in ancestors([variable], others) if x.owner and x not in others]
    if family(variable) == "_LKJCholeskyCovRV":
        deviations = parameters(variable)[2]
        if _default_transform(deviations.owner.op, deviations) is None:  # it has mass below 0
            return True
    return any(family(x) in ("FlatRV", "HalfFlatRV", "ICARRV", "CARRV") for x in parts)


def log_share(variable: Any, shape: tuple[int, ...], transform: Any) -> float | None:
    """For each entry, of the mass that a transform of the user's leaves; None if it is not known.

    An ordering keeps 1 / n! of n entries that are alike.
    """
    *first, last = getattr(transform, "transform_list", [transform])
    default = _default_transform(variable.owner.op, variable)
    if not (isinstance(last, Ordered) and Twin.exists(variable)) or variable.owner.op.ndim_supp:
        return None
    is_whole = all(is_same(x, default) for x in first) and (
        not last.positive or (not first and isinstance(default, LogTransform))
    )
    are_alike = all(x.type.shape[-1:] in ((), (1,)) for x in parameters(variable))
    return -math.lgamma(shape[-1] + 1) / shape[-1] if is_whole and are_alike else None


def normalised(variable: Any, value: Any, term: Any) -> Any:
    """PyMC's `term`, but for LKJ laws. PyMC 5 has the wrong sign for the log of their constant."""
    if family(variable) not in ("LKJCorrRV", "_LKJCholeskyCovRV"):
        return term
    n, eta, *deviations = parameters(variable)
    n, eta = int(n.eval()), eta.astype(value.dtype)
    k = np.arange(n)
    log_area = k / 2 * math.log(math.pi) + pt.gammaln(eta + (n - 1 - k) / 2)
    constant = (pt.gammaln(eta + (n - 1) / 2) - log_area).sum()
    if not deviations:
        return (
            term + 2 * constant if multivariate._lkj_normalizing_constant(1, 2).eval() > 0 else term
        )
    # PyMC takes the variances as differences of a running sum, in which a small one is lost.
    rows, columns = np.tril_indices(n)
    sd = pt.sqrt((rows == k[:, None]).astype(value.dtype) @ value**2)
    powers = (2 * eta - 2 + n - k) * pt.log(value[np.flatnonzero(rows == columns)] / sd)
    return (
        constant
        + (powers - k * pt.log(sd)).sum()
        + pymc.logp(*deviations, sd, warn_rvs=False).sum()
    )
