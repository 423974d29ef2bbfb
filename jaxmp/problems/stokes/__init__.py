"""The Stokes shape problem and its solver."""

from jaxmp.problems.stokes.problem import StokesShape, stokes_shape

__all__ = ["StokesShape", "stokes_shape"]
