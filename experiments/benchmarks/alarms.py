"""Whether a run that is wrong on a real posterior says so. It needs `JAXMP_POSTERIORS`."""

import warnings
from typing import Any

import jax

import jaxmp
from experiments.helpers import posteriors
from experiments.helpers.measure import Row

WRONG = 0.3  # the error of the worst mean, in posterior deviations


def attempt(name: str, target: posteriors.Posterior, seed: int) -> Any:
    """One chain, the default and the hardest to judge, from a prior draw."""
    key, prior = jax.random.key(seed), target.prior
    if name in ("mpcn", "laplace"):
        fit = jaxmp.laplace(target.loglikelihood, prior) if name == "laplace" else None
        sampler = jaxmp.mpcn(target.loglikelihood, prior, num_proposals=16, reference=fit)
        return jaxmp.sample(key, sampler, num_steps=4000)
    if name == "random_walk":
        sampler = jaxmp.random_walk(target.logdensity, num_proposals=16)
    else:
        sampler = jaxmp.mhmc_resampling(target.logdensity, num_proposals=8, step_size=0.1)
    return jaxmp.sample(key, sampler, prior.sample(key), num_steps=4000)


def judge(name: str, target: posteriors.Posterior, seed: int) -> tuple[float, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxmp.SamplingWarning)
        try:
            error = target.score(attempt(name, target, seed).draws)[1]
        except (RuntimeError, ValueError) as refusal:
            return float("inf"), str(refusal)
    return error, " ".join(str(x.message) for x in caught if x.category is jaxmp.SamplingWarning)


def run() -> list[Row]:
    rows = []
    for case, target in posteriors.load().items():
        for name in ("random_walk", "mpcn", "laplace", "mhmc_resampling"):
            runs = [judge(name, target, seed) for seed in range(3)]
            rows.append(
                {
                    "case": case,
                    "variant": name,
                    "wrong": sum(not error <= WRONG for error, _ in runs),
                    "warned": sum(bool(text) for _, text in runs),
                    "wrong_in_silence": sum(not (error <= WRONG or text) for error, text in runs),
                    "first_warning": next((text[:170] for _, text in runs if text), ""),
                }
            )
            print(*rows[-1].values(), flush=True)
    return rows
