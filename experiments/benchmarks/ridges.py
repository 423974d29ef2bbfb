"""`surface_hmc` beside NumPyro's NUTS on thin, curved ridges, with every chain from the prior.

Costs are for each effective sample of the worst coordinate, after warm-up. The seconds are of the
CPU, for the whole run with its compiling. NUTS moves the prior's white noise, with a dense metric
for up to 32 unknowns. An error is that of the worst mean, in the reference's deviations.
"""

import json
import pathlib
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxmp
from experiments.helpers import simulators
from experiments.helpers.measure import Row
from jaxmp.results.export import arviz


def rod(noise_std: float) -> jaxmp.InverseProblem:
    forward, model = partial(simulators.temperatures, xp=jnp), simulators.rod(noise_std)
    return jaxmp.InverseProblem(forward, model.prior, model.data, noise_std)


def fluorescence() -> jaxmp.InverseProblem:
    """Three lifetimes in seconds and their shares, from 40 counts with an unknown noise of 0.1%."""
    times = np.linspace(0, 12e-9, 40)[:, None]

    def forward(q: Any) -> jax.Array:
        return jnp.log(jnp.exp(-times / jnp.cumsum(q["gaps"])) @ q["sizes"])

    truth = {"gaps": np.array([2e-9, 1e-9, 2e-9]), "sizes": np.array([3e4, 5e4, 2e4])}
    data = forward(truth) + 1e-3 * np.random.default_rng(0).normal(size=40)
    gaps, sizes = (stats.lognorm(np.ones(3) / 2, scale=x) for x in (1.5e-9, 3e4))
    prior = jaxmp.Prior({"gaps": gaps, "sizes": sizes, "noise": stats.loguniform(1e-5, 1)})
    return jaxmp.InverseProblem(forward, prior, data, lambda q: q["noise"])


def basin(noise_std: float = 0.01) -> jaxmp.InverseProblem:
    """The log depth of a basin in 128 columns, from the gravity in mGal at 16 stations."""
    places = np.linspace(0, 20, 128)  # km
    offsets = np.linspace(1, 19, 16)[:, None] - places

    def forward(log_depth: jax.Array) -> jax.Array:
        return 0.42 * jnp.log((offsets**2 + jnp.exp(2 * log_depth)) / (offsets**2 + 0.01)).sum(1)

    cov, rng = 0.25 * np.exp(-np.abs(places[:, None] - places) / 5), np.random.default_rng(0)
    data = forward(np.linalg.cholesky(cov) @ rng.normal(size=128)) + noise_std * rng.normal(size=16)
    return jaxmp.InverseProblem(forward, jaxmp.Gaussian(np.zeros(128), cov=cov), data, noise_std)


def by_surface(problem: jaxmp.InverseProblem, **options: Any) -> tuple[Any, dict[str, float]]:
    sampler, lengths = jaxmp.surface_hmc(problem, **options), {"num_steps": 500, "num_warmup": 200}
    result = jaxmp.sample(jax.random.key(0), sampler, num_chains=4, **lengths)
    costs = {"Jacobians": "num_jacobians", "runs": "num_runs"}
    return result.draws, {name: 500 * result.means[x].sum() for name, x in costs.items()}


def by_nuts(problem: jaxmp.InverseProblem) -> tuple[Any, dict[str, float]]:
    """One chain of 500 + 500 steps."""
    point, size = problem.prior.point, problem.prior.white_size
    kernel = NUTS(
        potential_fn=lambda z: z @ z / 2 - problem.loglikelihood(point(z)), dense_mass=size <= 32
    )
    mcmc, keys = (
        MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False),
        jax.random.key(0),
    )
    start = np.random.default_rng(0).normal(size=size)
    mcmc.run(keys, init_params=start, extra_fields=("num_steps",))
    draws = jax.jit(jax.vmap(jax.vmap(point)))(mcmc.get_samples(group_by_chain=True))
    return jax.device_get(draws), {"gradients": float(mcmc.get_extra_fields()["num_steps"].sum())}


CASES = {
    "rod_0.05": partial(rod, 0.05),
    "rod_0.005": partial(rod, 0.005),
    "fluorescence": fluorescence,
    "basin": basin,
}
METHODS = {
    "surface_hmc": by_surface,
    "no second derivatives": partial(by_surface, second_derivatives=False),
    "NUTS": by_nuts,
}


def compare(cases: Any = CASES, methods: Any = METHODS) -> Iterator[Row]:
    """With no stored reference, the first method's draws serve as one."""
    jax.config.update("jax_enable_x64", True)
    stored = json.loads(pathlib.Path(simulators.__file__).with_name("simulators.json").read_text())
    for case in cases:
        problem = CASES[case]()
        for method in methods:
            began, (draws, costs) = time.process_time(), METHODS[method](problem)
            row = {"case": case, "variant": method, "CPU s": time.process_time() - began}
            x = np.concatenate([y.reshape(*y.shape[:2], -1) for y in jax.tree.leaves(draws)], -1)
            known = stored.setdefault(case, {"mean": x.mean((0, 1)), "sd": x.std((0, 1))})
            row["error"] = float(np.max(np.abs(x.mean((0, 1)) - known["mean"]) / known["sd"]))
            row["ESS"] = min(float(arviz().ess(each)) for each in np.moveaxis(x, -1, 0))
            yield row | {name: cost / row["ESS"] for name, cost in costs.items()}


def run() -> list[Row]:
    return list(compare())
