"""`sample`: warm up, draw, save and report."""

import contextlib
import os
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxmp.adaptation.tuning import checked_adapt
from jaxmp.chains import starts, stopping
from jaxmp.chains.checkpoints import resuming
from jaxmp.chains.checkpoints.saver import Saver
from jaxmp.chains.driver import Session, drive
from jaxmp.chains.executor import Engine, Gradients
from jaxmp.chains.loop import Job
from jaxmp.chains.processes import Team
from jaxmp.chains.run import Run
from jaxmp.chains.stepping import Stepping
from jaxmp.chains.stopping import Goal
from jaxmp.combinators.lookahead import core
from jaxmp.diagnostics import advice
from jaxmp.diagnostics.mixing import Worst
from jaxmp.moves.roles import Work
from jaxmp.results.result import Result
from jaxmp.samplers.foreign import as_sampler
from jaxmp.support import checks, host, precision, trees
from jaxmp.support.trees import Position


def sample(
    key: PRNGKeyArray,
    sampler: Any,
    position: Position = None,
    *,
    num_steps: int,
    num_warmup: int = 1000,
    adapt: bool | Literal["dense", "nonlinear"] = True,
    num_chains: int = 1,
    positions: Position = None,
    thin: int = 1,
    keep: Callable[[Position], PyTree] | Literal[False] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    lookahead: int | None = None,
    until_ess: int | None = None,
) -> Result:
    """Run chains, on all cores of a CPU or vectorised on an accelerator.

    Ctrl-C returns the draws so far, with `is_complete` False. SIGTERM saves the checkpoint and
    ends the process with status 143.

    Args:
        position: the start of every chain. With no start, chains begin at prior draws.
        num_steps: steps after warm-up.
        num_warmup: steps that are discarded.
        adapt: whether warm-up tunes the sampler. Each chain is tuned by itself. With "dense",
            HMC, the random walks and the simplex learn correlations as well as scales. With
            "nonlinear", HMC's chains learn one transport map together, for funnels and ridges.
        positions: one start a chain, on a leading axis or in a list.
        thin: keep draws `thin`, 2 `thin`, …. Rates and estimates use every step.
        keep: `keep(position)` is what gets stored. False stores nothing.
        checkpoint: a folder. The same call again goes on from it; a larger `num_steps`
            extends the run.
        progress: whether to show a bar; by default, only in a terminal or a notebook.
        lookahead: evaluations a round for each chain of `pcn` or `random_walk_metropolis`, spent
            on the proposals of its next steps. With `adapt=False` it changes no draw.
        until_ess: stop when every stored coordinate has this effective sample size, and an
            R-hat under 1.01. `num_steps` is then the cap.

    Examples:
        >>> sampler = jaxmp.random_walk(lambda x: -0.5 * jnp.sum(x**2), num_proposals=16)
        >>> result = jaxmp.sample(jax.random.key(0), sampler, [0, 0], num_steps=500, thin=5)
        >>> result.draws.shape
        (1, 100, 2)
    """
    key, sampler = checks.key(key), as_sampler("sampler", sampler)
    checks.outside_traces("sample", key, sampler, position, positions)
    num_steps = checks.count("num_steps", num_steps)
    num_warmup = checks.count("num_warmup", num_warmup, minimum=0)
    if max(num_steps, num_warmup) >= 2**31:
        raise ValueError("num_steps and num_warmup must be below 2**31: use more chains.")
    job = make_job(sampler, keep, checks.count("thin", thin), lookahead, checked_adapt(adapt))
    goal = None if until_ess is None else Goal(checks.count("until_ess", until_ess))
    positions, num_chains = starts.given_starts(
        sampler, position, positions, checks.count("num_chains", num_chains)
    )
    adapts = bool(adapt) and num_warmup > 0
    order = Order(job, positions, num_chains, num_warmup, num_steps, adapts, goal)
    with Session.open(progress) as session:
        run, is_complete, found = run_chains(key, order, session, checkpoint)

    result = run.result(is_complete=is_complete)
    if not is_complete:
        messages = [f"Interrupted after {run.done} of {run.total} steps: the result is incomplete."]
    else:
        messages = list(advice.complaints(result, sampler, run.batches(), goal=until_ess))
        if goal is not None and not goal.is_met(found):
            found = stopping.measured(run)
            messages.append(
                f"The run reached its cap with an effective sample size of {found.ess:.0f} and an "
                f"R-hat of {found.r_hat:.3f}, short of {until_ess} and {stopping.GOOD_R_HAT}. "
                "Raise num_steps."
            )
    for message in messages:
        warnings.warn(message, advice.SamplingWarning, stacklevel=2)
    return result.replace(warnings=tuple(messages))


def make_job(
    sampler: Any, keep: Any, thin: int, lookahead: int | None, adapt: Any, is_quick: bool = False
) -> Job:
    kept = None if keep is False else trees.as_optional_function("keep", keep)
    if lookahead is not None:
        lookahead, _ = checks.count("lookahead", lookahead), core(sampler)
    options = {"adapt": adapt, "is_quick": is_quick or adapt == "nonlinear"}
    return Job(sampler, kept, keep is not False, thin, 1, None, lookahead, **options)


class Order(NamedTuple):
    """The chains that are wanted. `spent` is what came before them; by default, their fits."""

    job: Job
    positions: Position | None
    num_chains: int
    num_warmup: int
    num_steps: int
    adapts: bool
    goal: Goal | None
    spent: Work | None = None
    gradients: Gradients | None = None  # as for an `Engine`
    is_traced: bool = False  # whether its functions are, so that no closure can have changed


def run_chains(
    key: PRNGKeyArray, order: Order, session: Session, checkpoint: Any
) -> tuple[Run, bool, Worst]:
    """The run at its end; whether it was not cut short; and how it mixed at the last look."""
    goal = order.goal
    with host.original_errors(), precision.full(), contextlib.ExitStack() as stack:
        if jax.distributed.is_initialized():  # which would swallow a SIGTERM while we compile
            stack.enter_context(session.interrupt.deferred(ctrl_c=False))
        job = order.job if order.is_traced else starts.up_to_date(order.job, order.positions)
        origin = (key, job, order.positions, order.num_chains, order.adapts)
        start, blank = starts.plan_start(*origin)
        engine = stack.enter_context(contextlib.closing(Engine(job, blank, order.gradients)))
        spent = order.spent or job.sampler.fitting_work()
        run = Run.blank(
            engine, blank, order.num_warmup, order.num_steps, spent, may_stop_early=goal is not None
        )
        team, saver, identity = Team(engine.is_distributed), None, dict[str, Any]()
        if checkpoint is not None:
            saver = stack.enter_context(Saver(checkpoint, team=team))

        starting, loops = engine.compile(start), engine.compile_loops(blank, order.num_warmup)
        starting.result()
        chains, (run.work[0, 0], run.work[1]) = starts.start_chains(*origin)
        run = run.replace(chains=chains)
        for compiling in loops:
            compiling.result()
        if saver is not None:
            run, identity = resuming.resume(run, saver)

        task = Stepping(goal, team, session.share(0.5), identity)
        stage = drive(task, task.first(run), session, saver, team)
    return stage.run, bool(task.is_finished(stage)), stage.mixing
