"""The advection-diffusion problem and its solver."""

from jaxmp.problems.advection.problem import AdvectionDiffusion, advection_diffusion

__all__ = ["AdvectionDiffusion", "advection_diffusion"]
