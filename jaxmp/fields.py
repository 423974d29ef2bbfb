"""Gaussian random fields, on grids and on scattered points. Each is a `Gaussian`."""

from jaxmp.measures.fields.kernels import from_kernel
from jaxmp.measures.fields.stationary import matern

__all__ = ["from_kernel", "matern"]
