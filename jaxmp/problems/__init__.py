"""The inverse problems of section 5.2 of Glatt-Holtz et al., and a public benchmark."""

from jaxmp.problems.advection.problem import advection_diffusion
from jaxmp.problems.poisson.problem import poisson
from jaxmp.problems.skew import skew_matrix
from jaxmp.problems.stokes.problem import stokes_shape

__all__ = ["advection_diffusion", "poisson", "skew_matrix", "stokes_shape"]
