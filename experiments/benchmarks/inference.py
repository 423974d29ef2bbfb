"""`infer` beside its peers, to 1,000 effective samples of posteriordb's posteriors.

All see the same density and the same rough prior, and the peers get a compiled batch of it. A run
is right if it gets there within `MOST` evaluations, with every mean within 0.15 sd. The seconds
are of the CPU, and those of the first seed include compiling.
"""

import importlib.util
import pathlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxmp
from experiments.helpers import posteriors
from experiments.helpers.measure import Row, seeds, span
from experiments.helpers.posteriors import Posterior

GOAL, MOST = 1000, 400_000
Outcome = tuple[int, float, float]  # evaluations, the least ESS, the worst error


def ours(posterior: Posterior, seed: int) -> Outcome:
    fn, prior = posterior.loglikelihood, posterior.prior
    result = jaxmp.infer(jax.random.key(seed), fn, prior, gradient=False)
    return result.num_evaluations, *posterior.score(result.draws)


def batched(fn: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    compiled = jax.jit(jax.vmap(fn))
    return lambda x: np.nan_to_num(np.asarray(compiled(x)), nan=-np.inf, neginf=-np.inf)


def emcee_de(posterior: Posterior, seed: int) -> Outcome:
    """The moves that its manual suggests, from the prior. The first third is burn-in."""
    import emcee

    size, moves = posterior.prior.white_size, emcee.moves
    mixed = [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)]
    walkers, density = max(32, 4 * size), batched(posterior.logdensity)
    sampler = emcee.EnsembleSampler(walkers, size, density, moves=mixed, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    state, steps = np.asarray(posterior.prior.sample(jax.random.key(seed), walkers)), 400
    while True:
        state = sampler.run_mcmc(state, steps - sampler.iteration, skip_initial_state_check=True)
        ess, error = posterior.score(sampler.get_chain(discard=steps // 3).swapaxes(0, 1))
        if ess >= GOAL or steps == MOST // walkers:
            return steps * walkers, ess, error
        steps = min(int(steps * np.clip(GOAL / ess / 2, 1.2, 2)), MOST // walkers)


def nested(posterior: Posterior, seed: int) -> Outcome:
    """nautilus with 1,000 live points, half its default. Its ESS is that of its weights."""
    import nautilus

    mean, std = np.asarray(posterior.prior.mean), np.asarray(posterior.prior.std)
    sampler = nautilus.Sampler(
        lambda u: mean + std * special.ndtri(u),
        batched(posterior.loglikelihood),
        n_dim=len(mean),
        n_live=1000,
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_eff=GOAL, n_like_max=MOST)
    points, log_weights, _ = sampler.posterior()
    rows = np.random.default_rng(seed).choice(len(points), 20_000, p=special.softmax(log_weights))
    return sampler.n_like, sampler.n_eff, posterior.score(points[rows][None])[1]


def preconditioned(posterior: Posterior, seed: int) -> Outcome:
    """pocoMC with its defaults, and no evidence. Its ESS is that of its weights."""
    import pocomc

    prior = pocomc.Prior(list(map(stats.norm, posterior.prior.mean, posterior.prior.std)))
    sampler = pocomc.Sampler(
        prior, batched(posterior.loglikelihood), vectorize=True, random_state=seed
    )
    sampler.run(n_total=GOAL, n_evidence=0, progress=False)
    points, weights, *_ = sampler.posterior()
    rows = np.random.default_rng(seed).choice(len(points), 20_000, p=weights)
    return sampler.calls, 1 / (weights @ weights), posterior.score(points[rows][None])[1]


def nuts(posterior: Posterior, seed: int) -> Outcome:
    """BlackJAX's, with four chains from the prior and 500 steps of warm-up. It needs gradients."""
    import blackjax

    warmup = blackjax.window_adaptation(blackjax.nuts, posterior.logdensity)

    @jax.jit
    def start(key: jax.Array) -> Any:
        tuned, info = warmup.run(key, posterior.prior.sample(jax.random.fold_in(key, 1)), 500)
        return tuned, info.info.num_integration_steps.sum()

    @jax.jit
    def piece(key: jax.Array, state: Any, parameters: Any) -> Any:
        def one(state: Any, key: jax.Array) -> Any:
            state, info = blackjax.nuts(posterior.logdensity, **parameters).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(one, state, jax.random.split(key, 100))

    keys = (jax.random.fold_in(jax.random.key(seed), i) for i in range(MOST))
    tuned, costs = zip(*(start(next(keys)) for _ in range(4)), strict=True)
    states, spent, draws = [x.state for x in tuned], int(sum(costs)), [[] for _ in tuned]
    while True:
        for i, each in enumerate(tuned):
            states[i], (positions, counts) = piece(next(keys), states[i], each.parameters)
            draws[i].extend(np.asarray(positions))
            spent += int(counts.sum())
        ess, error = posterior.score(draws)
        if ess >= GOAL or spent >= MOST:
            return spent, ess, error


METHODS = {"infer": ours, "emcee": emcee_de, "NUTS": nuts, "nautilus": nested}
if importlib.util.find_spec("pocomc"):  # it needs PyTorch, so the extra `peers` leaves it out
    METHODS["pocoMC"] = preconditioned


def compare(method: str, name: str, posterior: Posterior) -> Row:
    runs, times = [], []
    for seed in seeds():
        began = time.process_time()
        runs.append(METHODS[method](posterior, seed))
        times.append(time.process_time() - began)
    counts, sizes, errors = np.array(runs).T
    # infer judges its own coordinates, whose ESS may be a little above the named scalars'.
    is_right = (counts <= MOST) & (sizes >= 0.8 * GOAL) & (errors <= 0.15)
    return {
        "case": name,
        "variant": method,
        "fewest evaluations": int(counts.min()),
        "most evaluations": int(counts.max()),
        "geometric mean": np.exp(np.log(counts).mean()),
        "ESS": span(sizes),
        "error": span(errors),
        "right": f"{is_right.sum()} of {len(runs)}",
        "first CPU s": times[0],
        "least CPU s": min(times),
    }


def rows() -> Iterator[Row]:
    for name, posterior in posteriors.load().items():
        yield from (compare(method, name, posterior) for method in METHODS)


def figure(rows: list[Row], path: pathlib.Path) -> None:
    from matplotlib import pyplot

    rows = [row for row in rows if "right" in row]
    names = list(dict.fromkeys(row["case"] for row in rows))
    fig, ax = pyplot.subplots(figsize=(7.5, 4.6), layout="constrained")
    for row in rows:
        i, (right, _, runs) = list(METHODS).index(row["variant"]), row["right"].split()
        style = {"color": f"C{i}", "markerfacecolor": f"C{i}" if right == runs else "white"}
        ends = [row["fewest evaluations"], row["most evaluations"]]
        ax.plot(
            ends,
            [names.index(row["case"]) + 0.15 * (i - (len(METHODS) - 1) / 2)] * 2,
            "o-",
            **style,
        )
    for i, method in enumerate(METHODS):
        ax.plot([], "o", color=f"C{i}", label=method)
    ax.set(xscale="log", xlabel="evaluations to an ESS of 1,000 (hollow: a run was not right)")
    ax.set_yticks(range(len(names)), names)
    ax.hlines(np.arange(len(names) - 1) + 0.5, *ax.get_xlim(), color="0.85", linewidth=0.8)
    ax.invert_yaxis()
    fig.legend(loc="outside upper center", ncols=len(METHODS))
    fig.savefig(path, dpi=100)


def run() -> list[Row]:
    return list(rows()) if posteriors.is_at_hand() else [{"case": "none: give --posteriors"}]
