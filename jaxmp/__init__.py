"""Multiproposal MCMC in JAX: propose a cloud, weigh it in parallel, select from it."""

from jaxmp import plots, problems, testing
from jaxmp.chains.advice import SamplingWarning
from jaxmp.chains.checkpoint import load
from jaxmp.chains.driver import sample
from jaxmp.chains.folder import CheckpointError
from jaxmp.chains.result import Result
from jaxmp.chains.warmup import warmup
from jaxmp.core.gaussian import Gaussian
from jaxmp.core.host import ModelError
from jaxmp.core.selection import Barker, ForcedMove, Metropolis
from jaxmp.curvature import laplace
from jaxmp.outside.black_box import black_box
from jaxmp.problems.inverse import InverseProblem
from jaxmp.samplers.blocks import blocks
from jaxmp.samplers.cycle import cycle, mixture
from jaxmp.samplers.hamiltonian import mhmc, mhmc_resampling
from jaxmp.samplers.independent import conditionally_independent, direct, independence
from jaxmp.samplers.involutive import involutive, involutive_resampling
from jaxmp.samplers.pcn import mpcn, pcn
from jaxmp.samplers.random_walk import random_walk, random_walk_metropolis
from jaxmp.samplers.simplicial import simplicial
from jaxmp.samplers.tempering import parallel_tempering

__all__ = [
    "Barker",
    "CheckpointError",
    "ForcedMove",
    "Gaussian",
    "InverseProblem",
    "Metropolis",
    "ModelError",
    "Result",
    "SamplingWarning",
    "black_box",
    "blocks",
    "conditionally_independent",
    "cycle",
    "direct",
    "independence",
    "involutive",
    "involutive_resampling",
    "laplace",
    "load",
    "mhmc",
    "mhmc_resampling",
    "mixture",
    "mpcn",
    "parallel_tempering",
    "pcn",
    "plots",
    "problems",
    "random_walk",
    "random_walk_metropolis",
    "sample",
    "simplicial",
    "testing",
    "warmup",
]
