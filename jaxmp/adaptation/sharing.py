"""What chains share between windows of warm-up. Their states and tuners lie on a leading axis."""

import functools
import math
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jaxmp.adaptation import turn
from jaxmp.adaptation.length import LengthTuner
from jaxmp.adaptation.nonlinear import TransportTuner
from jaxmp.adaptation.tuners import Clock, DialTuner
from jaxmp.samplers.hmc.settings import WARMUP
from jaxmp.support import arrays, trees


def steps(tuners: PyTree, num_steps: int) -> list[int]:
    """After how many steps chains `share`."""
    if not _nonlinear(tuners):
        return [num_steps] if lengths(tuners) else []
    fits = [max(int(x * num_steps), 1) for x in (*WARMUP.own_fits, *WARMUP.joint_fits)]
    return sorted({*fits, num_steps})


def share(
    states: Any, tuners: PyTree, clock: Clock, gradients: turn.Gradients | None = None
) -> tuple[Any, PyTree]:
    """All chains end with one length of trajectory, so that none waits for another.

    With a transport map they share all that they learn, and a lost chain goes on from another.

    Args:
        gradients: of the log target, at rows of the points that warm-up fits, if they can be had.
    """

    def each(change: Any, tuners: PyTree) -> PyTree:
        return jax.tree.map(lambda x: change(x) if _bends(x) else x, tuners, is_leaf=_bends)

    def alone() -> tuple[Any, PyTree]:
        return states, each(lambda x: arrays.each(lambda y: _alone(y, clock), x), tuners)

    def joined() -> tuple[Any, PyTree]:
        new_states, new = trees.take((states, tuners), _nonlinear(tuners)[0]["shape"].sources())
        return new_states, each(lambda x: _joined(x, clock, gradients), new)

    def finished() -> tuple[Any, PyTree]:
        def pooled(x: Any) -> Any:
            return x._replace(mean=_median(x.mean)) if _is_length(x) else x

        return states, jax.tree.map(pooled, each(_finished, tuners), is_leaf=_is_length)

    if not _nonlinear(tuners):
        return finished()
    has_joined = clock.t > WARMUP.own_fits[-1] * clock.num_steps
    under_way = functools.partial(arrays.cond, has_joined, joined, alone)
    return arrays.cond(clock.t == clock.num_steps, finished, under_way)


def share_over(axis: Any, state: Any, tuners: PyTree, *args: Any) -> tuple[Any, PyTree]:
    """`share`, for one chain of a named axis. With no axis, the chain is alone."""
    if axis is None:
        return trees.take(share(trees.take(state, None), trees.take(tuners, None), *args), 0)
    states, tuners = jax.lax.all_gather((state, tuners), axis)
    return trees.take(share(states, tuners, *args), jax.lax.axis_index(axis))


def _alone(tuners: dict[str, Any], clock: Clock) -> dict[str, Any]:
    size, shape = tuners["size"], tuners["shape"]
    size = arrays.where(shape.has_moved, _restarted(size, size.dial.value), size)
    return tuners | {"size": size, "shape": shape.alone(clock)}


def _joined(tuners: dict[str, Any], clock: Clock, gradients: Any) -> dict[str, Any]:
    """A turn is tried once trajectories are long, whenever it costs less than they have lately.

    A map under which they are as short as a Gaussian's is kept, until the last fit.
    """
    size, shape, turns = tuners["size"], tuners["shape"], False
    keeps: Any = False
    if "length" in tuners:
        length = math.e ** _median(tuners["length"].dial.value)[0]
        short = WARMUP.short_trajectory * min(shape.dial.root.size / 100, 1) ** 0.25
        keeps = (length < short) & clock.is_before(sum(WARMUP.joint_fits[-2:]) / 2)
        if (old := shape.dial.transport.turn) is not None:
            cost = turn.cost(shape.dial.root.size, shape.dial.transport.drivers.shape[-1])
            is_wanted = old.is_used[0] | (length > WARMUP.long_trajectory)
            turns = is_wanted & ~keeps & (length * shape.window.steps.sum() > cost)
    size = _restarted(size, _median(size.dial.value))
    return tuners | {"size": size, "shape": shape.joined(clock, gradients, turns, keeps)}


def _restarted(size: DialTuner, log_step: Array) -> DialTuner:
    """A step that is too long soon shrinks, but one that is too short grows slowly."""
    value = arrays.namespace(log_step).maximum(log_step, math.log(WARMUP.least_step))
    return size._replace(dial=size.dial._replace(value=value))


def _finished(tuners: dict[str, Any]) -> dict[str, Any]:
    size = tuners["size"]
    caution = tuners["shape"].caution().astype(size.mean.dtype)
    new = {"size": size._replace(mean=_median(size.mean) + caution)}
    if (length := tuners.get("length")) is not None:
        new["length"] = length._replace(mean=length.mean - caution.astype(length.mean.dtype))
    return tuners | new


def _median(x: Array) -> Array:
    xp = arrays.namespace(x)
    return xp.broadcast_to(xp.median(x, axis=0), x.shape)


def lengths(tuners: PyTree) -> list[LengthTuner]:
    return list(filter(_is_length, jax.tree.leaves(tuners, _is_length)))


def _is_length(node: Any) -> bool:
    return isinstance(node, LengthTuner)


def _bends(node: Any) -> bool:
    return isinstance(node, dict) and isinstance(node.get("shape"), TransportTuner)


def _nonlinear(tuners: PyTree) -> list[dict[str, Any]]:
    """The tuners of each kernel that learns a transport map."""
    return list(filter(_bends, jax.tree.leaves(tuners, _bends)))
