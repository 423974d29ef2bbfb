"""Parallel MCMC in JAX: `infer` for a whole posterior, and the pure kernels beneath it."""

from jaxmp import extend, fields, moved, plots, problems, testing
from jaxmp.adaptation.tuning import warmup
from jaxmp.assessment.contraction import identifiability
from jaxmp.assessment.misfit import residuals
from jaxmp.assessment.worth import data_worth
from jaxmp.catalogues.each import infer_each
from jaxmp.chains.checkpoints.files import CheckpointError
from jaxmp.chains.loading import load
from jaxmp.chains.sampling import sample
from jaxmp.combinators.blocks import blocks
from jaxmp.combinators.cycle import cycle, mixture
from jaxmp.combinators.delayed.acceptance import delayed_acceptance
from jaxmp.combinators.lookahead import lookahead
from jaxmp.combinators.smc import smc
from jaxmp.combinators.tempering import parallel_tempering
from jaxmp.diagnostics.advice import SamplingWarning
from jaxmp.fitting.emulation.emulate import emulate
from jaxmp.fitting.laplace import laplace
from jaxmp.fitting.mixtures.learn import learn
from jaxmp.fitting.modes.find import find_modes
from jaxmp.inference.infer import infer
from jaxmp.measures.gaussian import Gaussian
from jaxmp.measures.periodic import periodic
from jaxmp.measures.prior import Prior
from jaxmp.models.black_boxes.black_box import black_box
from jaxmp.models.black_boxes.external import external
from jaxmp.models.inverse import InverseProblem
from jaxmp.models.logdensity import from_logdensity
from jaxmp.models.numpyro.model import from_numpyro
from jaxmp.models.predict import predict
from jaxmp.models.pymc.model import from_pymc
from jaxmp.moves.selection import Barker, ForcedMove, Metropolis
from jaxmp.results.catalogue import Catalogue
from jaxmp.results.result import Result
from jaxmp.samplers.hmc.hamiltonian import mhmc, mhmc_resampling
from jaxmp.samplers.hmc.hilbert import hilbert_hmc
from jaxmp.samplers.hmc.lifted import surface_hmc
from jaxmp.samplers.independent import conditionally_independent, direct, independence
from jaxmp.samplers.involutive import involutive, involutive_resampling
from jaxmp.samplers.pcn import mpcn, pcn
from jaxmp.samplers.random_walk import random_walk, random_walk_metropolis
from jaxmp.samplers.simplicial import simplicial
from jaxmp.samplers.whitened import with_prior
from jaxmp.support.host import ModelError
from jaxmp.support.version import __version__ as __version__

__all__ = [
    "Barker",
    "Catalogue",
    "CheckpointError",
    "ForcedMove",
    "Gaussian",
    "InverseProblem",
    "Metropolis",
    "ModelError",
    "Prior",
    "Result",
    "SamplingWarning",
    "black_box",
    "blocks",
    "conditionally_independent",
    "cycle",
    "data_worth",
    "delayed_acceptance",
    "direct",
    "emulate",
    "extend",
    "external",
    "fields",
    "find_modes",
    "from_logdensity",
    "from_numpyro",
    "from_pymc",
    "hilbert_hmc",
    "identifiability",
    "independence",
    "infer",
    "infer_each",
    "involutive",
    "involutive_resampling",
    "laplace",
    "learn",
    "load",
    "lookahead",
    "mhmc",
    "mhmc_resampling",
    "mixture",
    "mpcn",
    "parallel_tempering",
    "pcn",
    "periodic",
    "plots",
    "predict",
    "problems",
    "random_walk",
    "random_walk_metropolis",
    "residuals",
    "sample",
    "simplicial",
    "smc",
    "surface_hmc",
    "testing",
    "warmup",
    "with_prior",
]

moved.install()
