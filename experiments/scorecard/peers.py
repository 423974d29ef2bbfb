"""Other libraries on the scorecard's problems. Each gives its draws and a row of figures."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, util

from experiments.helpers.measure import Row
from experiments.scorecard.problems import Problem, least_ess


def by_nuts(problem: Problem, seed: int, change: float) -> tuple[Any, Row, None]:
    kernel = NUTS(problem.numpyro_model(change))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(seed))
    return jax.device_get(mcmc.get_samples(group_by_chain=True)), {}, None


def by_pymc(problem: Problem, seed: int, change: float, sampler: str) -> tuple[Any, Row, None]:
    """Four chains in turn, with the sampler's own defaults. Warm-up's gradients count."""
    if sampler == "nutpie":
        import nutpie

        compiled = nutpie.compile_pymc_model(problem.pymc_model(change))
        data = nutpie.sample(compiled, chains=4, cores=1, seed=seed, progress_bar=False)
    else:
        import pymc

        options = {"chains": 4, "cores": 1, "random_seed": seed, "discard_tuned_samples": False}
        with problem.pymc_model(change):
            data = pymc.sample(nuts_sampler="pymc", progressbar=False, **options)
    steps = (x["n_steps"].sum() for x in (data.warmup_sample_stats, data.sample_stats))
    row = {"evaluations": int(sum(steps)), "warnings": []}
    if count := int(data.sample_stats["diverging"].sum()):
        row["warnings"].append(f"{count} divergences")
    return {k: x.values for k, x in data.posterior.items() if not k.endswith("__")}, row, None


def by_nutpie(problem: Problem, seed: int, change: float, low_rank: bool) -> tuple[Any, Row, None]:
    """Four chains with its defaults. It is charged its warm-up, and draws for an ESS of 1,000."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    info = util.initialize_model(jax.random.key(seed), problem.numpyro_model(change))
    start, unravel = ravel_pytree(info.param_info.z)
    both, calls = jax.jit(jax.value_and_grad(lambda x: -info.potential_fn(unravel(x)))), []

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        calls.append(None)
        value, gradient = both(x)
        return float(value), np.array(gradient)

    model = from_pyfunc(
        start.size,
        lambda: density,
        lambda *seeds: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [start.shape],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, start.size),
    )
    options = {"low_rank_modified_mass_matrix": low_rank, "progress_bar": False, "cores": 1}
    trace = nutpie.sample(model, draws=1000, chains=4, seed=seed + 1, **options)
    sites = jax.jit(jax.vmap(jax.vmap(lambda x: info.postprocess_fn(unravel(x)))))
    draws = jax.device_get(sites(trace.posterior["x"].values))
    more = int(trace.sample_stats["n_steps"].sum()) * (1000 / least_ess(draws) - 1)
    return draws, {"evaluations": round(len(calls) + more)}, None


PEERS = {
    "NUTS": by_nuts,
    "nutpie, diagonal": partial(by_nutpie, low_rank=False),
    "nutpie, low rank": partial(by_nutpie, low_rank=True),
    "nutpie": partial(by_pymc, sampler="nutpie"),
    "pm.sample": partial(by_pymc, sampler="pm.sample"),
}
