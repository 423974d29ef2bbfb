"""What a checkpoint of chains holds, and going on from it."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxmp.chains import loop
from jaxmp.chains.checkpoints import fingerprint, migration
from jaxmp.chains.checkpoints.files import Folder
from jaxmp.chains.checkpoints.saver import Contents, Saver
from jaxmp.chains.run import Run
from jaxmp.diagnostics.advice import SamplingWarning
from jaxmp.diagnostics.batch_means import Totals
from jaxmp.diagnostics.monitor import Monitor
from jaxmp.results.result import Result
from jaxmp.support import compiled, host, trees


def contents(run: Run, identity: dict[str, Any], *, is_complete: bool) -> Contents:
    facts = {"done": run.done, "is_complete": bool(is_complete), "counts": run.counts()}
    monitor = run.monitor
    stored = {
        "result": run.summary(),
        "tuners": run.chains.tuners,
        "ahead": run.chains.ahead,
        "totals": [x.packed() for x in run.averages.totals],
        "monitor": monitor and (monitor.origin, monitor.totals.packed(), monitor.squares),
        "work": run.work,
    }
    return Contents(identity | facts, stored, run.records, run.num_kept)


def read_result(folder: Folder) -> Result:
    facts, stored = migration.upgraded(*folder.read_head())
    records = jax.tree.map(
        lambda x: np.empty((len(x), facts["num_draws"], *x.shape[2:]), x.dtype), stored["records"]
    )
    folder.read_draws(facts, records)
    steps = max(facts["done"] - facts["settings"]["num_warmup"], 0)
    fields = records | stored["result"] | facts.get("counts", {})
    return Result(**fields, num_steps=steps, is_complete=facts["is_complete"])


def resume(run: Run, saver: Saver) -> tuple[Run, dict[str, Any]]:
    """The stored run, or else this one, which then starts the folder; and its identity."""
    trial = run.engine.run(loop.draw, run.chains, 0, 1, loop.START, 0, 1)
    identity, folder = _identify(run, trial), saver.folder
    run = saver.team.together(lambda: _restored(run, trial, identity, folder))
    if np.ptp(saver.team.gather(run.done)):
        raise folder.error("differs between processes: put it on a shared file system.")
    if run.done == 0:
        saver.save(lambda: contents(run, identity, is_complete=False))
    return run, identity


def _identify(run: Run, trial: loop.Piece) -> dict[str, Any]:
    """The settings, the model's constants, and what the model does with the start."""
    job, start, moved = run.engine.job, run.chains.state, trial.chain.state
    settings = {
        "num_chains": len(run.chains.key_data),
        "key": run.chains.key_data[0].tobytes().hex(),
        "num_warmup": run.num_warmup,
        "adapt": run.chains.tuners is not None and job.adapt,
        "thin": job.thin,
        # The width changes a chain only through its tuning.
        "lookahead": None if run.chains.tuners is None else job.lookahead,
        **dict(fingerprint.describe(job.sampler, "sampler")),
        "position": fingerprint.digest(start.position),
    }
    return {
        "settings": settings,
        "probes": _probes(job, start, moved, trial),
        "constants": fingerprint.constants(_densities, job, trees.take(start, 0)),
    }


def _probes(job: loop.Job, start: Any, moved: Any, trial: loop.Piece) -> dict[str, Any]:
    probes = {
        "model": (start.logdensity, moved.logdensity, moved.position),
        "parts": trees.named((start, moved), "logdensity"),
        "observable": trees.take(trial.reports["estimate"], np.s_[:, 0]),
        "keep": host.run(_kept, job, moved),
    }
    return {name: fingerprint.digest(x) for name, x in probes.items()}


def _restored(run: Run, trial: loop.Piece, identity: dict[str, Any], folder: Folder) -> Run:
    def compare(stored: dict[str, Any], ours: dict[str, Any], roundings: int) -> None:
        for name in ours | stored:
            if not fingerprint.agree(stored.get(name), ours.get(name), roundings=roundings):
                name = "model" if name == "parts" else name
                raise folder.other(name, stored.get(name), ours.get(name))

    def fit(name: str, stored: Any, model: Any) -> Any:
        """Stored arrays in the classes of `model`."""
        leaves = jax.tree.leaves(stored)
        kinds = [[(x.shape, x.dtype) for x in xs] for xs in (leaves, jax.tree.leaves(model))]
        if kinds[0] != kinds[1]:
            raise folder.other(name)
        return jax.tree.unflatten(jax.tree.structure(model), leaves)

    if not folder.has_head():
        _check_repeats(run, folder)
        return run
    job, (facts, stored) = run.engine.job, migration.upgraded(*folder.read_head())
    version, probes = facts["version"], identity["probes"]
    settings = identity["settings"]
    compare(migration.with_tables(version, facts["settings"], settings), settings, roundings=8)
    state = fit("sampler", stored["result"]["state"], run.chains.state)
    cached, fresh = host.run(_cached_densities, job, state)
    if offset := migration.offset(version, cached, fresh):
        start, moved = (migration.shifted(x.state, -offset) for x in (run.chains, trial.chain))
        probes, state = _probes(job, start, moved, trial), migration.shifted(state, offset)
    compare(migration.completed(version, facts["probes"], probes), probes, roundings=1000)
    has_same_data = fingerprint.same_constants(facts.get("constants"), identity["constants"])
    for x, y in zip(*map(jax.tree.leaves, (cached, fresh)), strict=True):
        is_same = [fingerprint.same_values(x + c, y, has_same_data) for c in (0, offset)]
        if not (any(is_same) or (version == 1 and not np.any(x))):
            raise folder.other("model or its data")
    if facts["done"] > run.total:
        raise folder.error(
            f"already has {facts['done'] - run.num_warmup} steps: raise num_steps, or read "
            "it with jaxmp.load."
        )
    run = run.reporting(stored["result"]["means"])
    fit("keep", stored["records"], trees.take(run.records, np.s_[:, :0]))
    tuners = fit("sampler", stored["tuners"], migration.without_turns(version, run.chains.tuners))
    tuners = migration.with_turns(migration.upgraded_tuners(version, tuners), run.chains.tuners)
    totals, ahead = [Totals.unpacked(*x) for x in stored["totals"]], run.chains.ahead
    fit("observable", [x.now for x in totals], [x.now for x in run.averages.totals])
    if trees.same_shapes(jax.tree.leaves(stored.get("ahead")), jax.tree.leaves(ahead)):
        ahead = fit("lookahead", stored.get("ahead"), ahead)
    folder.read_draws(facts, run.records)
    if version == 1:  # which counted no work, and monitored nothing
        run = run.counted(trial.cost, facts["done"])
    else:
        run = run.replace(work=stored["work"])
    if run.monitor is not None and (monitor := stored.get("monitor")) is not None:
        run = run.replace(monitor=Monitor(monitor[0], Totals.unpacked(*monitor[1]), monitor[2]))
    chains = run.chains._replace(state=state, tuners=tuners, ahead=ahead)
    return run.replace(
        chains=chains, done=facts["done"], averages=run.averages._replace(totals=totals)
    )


def _check_repeats(run: Run, folder: Folder) -> None:
    if not run.engine.black_boxes:
        return
    cached, fresh = host.run(_cached_densities, run.engine.job, run.chains.state)
    if not all(map(fingerprint.same_values, *map(jax.tree.leaves, (cached, fresh)))):
        warnings.warn(
            f"The model gave two values at one position, so {folder.path} will be refused as "
            "another model's, and the draws are not exact. Fix the model's seed.",
            SamplingWarning,
            stacklevel=2,
        )


def _densities(job: loop.Job, state: Any) -> Any:
    return job.sampler.cached_densities(state)


_cached_densities = compiled.jit(jax.vmap(_densities, (None, 0)))


@compiled.jit
def _kept(job: loop.Job, states: Any) -> Any:
    return jax.vmap(job.record)(states.position, states.logdensity)["draws"]
