"""Multiproposal MCMC in JAX: propose a cloud, weigh it in parallel, select from it."""

from jaxmp import problems
from jaxmp.core.gaussian import Gaussian
from jaxmp.core.selection import Barker, ForcedMove, Metropolis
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
