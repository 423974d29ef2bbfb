"""Which kernels may run a subchain, and where in them the user's function lies."""

from typing import Any

from jaxmp.combinators.cycle import Mixture
from jaxmp.combinators.delayed.error_model import Corrected, ErrorModel, as_corrected
from jaxmp.combinators.one_density import OneDensity, members, of_one_density
from jaxmp.measures.references import is_same
from jaxmp.moves.cloud import CloudSampler
from jaxmp.moves.protocol import Sampler
from jaxmp.samplers.hmc.hamiltonian import Hamiltonian
from jaxmp.samplers.hmc.lifted import Lifted
from jaxmp.samplers.involutive import InvolutiveResampling
from jaxmp.samplers.whitened import InWhite, WhitePosterior
from jaxmp.support import trees
from jaxmp.support.trees import LogDensity, Position


def reversible(sampler: Sampler) -> Any:
    """`sampler` as a kernel of one density, or an error unless it is known to be reversible."""
    if not _is_reversible(sampler):
        raise TypeError(
            "sampler must be reversible in the position alone, or the chain would be biased. Use "
            "one such as mpcn, pcn, random_walk or mhmc, a mixture of them with one prior, or "
            "delayed_acceptance. Cycles, blocks, tempering, hilbert_hmc, the resampling samplers "
            "and other libraries' kernels are not known to be: put a cycle or blocks outside."
        )
    return of_one_density(sampler)


def _is_reversible(kernel: Sampler) -> bool:
    if isinstance(kernel, Mixture):
        return all(map(_is_reversible, kernel.kernels))
    if isinstance(kernel, Hamiltonian):
        return not kernel.runs_both_ways
    return isinstance(kernel, CloudSampler | Lifted) and not isinstance(
        kernel, InvolutiveResampling
    )


def _in_white(fn: Any) -> Any:
    return fn.loglikelihood_fn if isinstance(fn, WhitePosterior) else fn


def users_function(fn: Any) -> LogDensity:
    return _in_white(fn).fn if isinstance(_in_white(fn), InWhite) else fn


def users_point(fn: Any, x: Position) -> Position:
    """Where `fn(x)` calls the user's function."""
    return _in_white(fn).prior.point(x) if isinstance(_in_white(fn), InWhite) else x


def with_users_function(fn: Any, new: LogDensity) -> LogDensity:
    if isinstance(fn, WhitePosterior):
        return WhitePosterior(with_users_function(fn.loglikelihood_fn, new))  # type: ignore[arg-type]
    return InWhite("loglikelihood_fn", new, fn.prior) if isinstance(fn, InWhite) else new


def _problem(kernel: Any) -> Any:
    return as_corrected(users_function(kernel.logdensity_fn))


def _members(kernel: Any) -> list[Any]:
    return members(kernel.sampler) if isinstance(kernel, OneDensity) else [kernel]


def problem_of(kernel: Any) -> Any:
    """The function whose value the state holds, as a `Corrected` if it is an inverse problem's."""
    return _problem(kernel.speaker if isinstance(kernel, OneDensity) else kernel)


def has_one_problem(kernel: Any) -> bool:
    """Whether a correction would reach every part of `kernel` alike."""
    each = [_problem(x) for x in _members(kernel)]
    return all(x is not None and is_same(x.misfit.problem, each[0].misfit.problem) for x in each)


def corrected(kernel: Any, errors: tuple[ErrorModel, ...]) -> Any:
    if isinstance(kernel, OneDensity):
        return OneDensity(corrected(kernel.sampler, errors))
    if isinstance(kernel, Mixture):
        return Mixture(tuple(corrected(x, errors) for x in kernel.kernels), kernel.weights)
    fn = with_users_function(kernel.logdensity_fn, Corrected(_problem(kernel).misfit, errors))
    return trees.replace(kernel, logdensity_fn=fn)
