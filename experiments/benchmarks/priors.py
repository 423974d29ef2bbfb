"""What a `Prior` adds to a step, what a Matérn draw costs, and pCN's acceptance as a grid grows."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmp
from experiments.helpers.measure import Row, own_scan, side_by_side
from jaxmp.measures import noise

KEY = jax.random.key(0)


def six_scalars(num_proposals: int) -> list[Row]:
    """The skew-matrix likelihood is so cheap that the prior has nothing to hide behind."""
    problem = jaxmp.problems.skew_matrix()
    laws = stats.lognorm(0.5), stats.gamma(2), stats.beta(2, 3)
    laws += stats.t(4), stats.halfnorm(), stats.uniform(-1, 2)
    priors = {
        "Gaussian": (problem.prior, problem.loglikelihood),
        "Prior": (jaxmp.Prior(laws), lambda q: problem.loglikelihood(jnp.stack(q))),
    }
    variants = {}
    for name, (prior, fn) in priors.items():
        sampler = jaxmp.mpcn(fn, prior, num_proposals=num_proposals)
        variants[name] = own_scan(sampler, prior.sample(KEY), 400_000 // (num_proposals + 50))
    return side_by_side(f"mpCN step, 6 scalars, p = {num_proposals}", variants, repeats=9)


def matern_draw(n: int) -> list[Row]:
    field = jaxmp.fields.matern((n, n), length_scale=0.2)
    torus = field.root.amplitudes.shape

    def floor(key: jax.Array, field: jaxmp.Gaussian) -> jax.Array:
        white = noise.normal(key, 0, int(np.prod(torus)), field.dtype)
        return jnp.fft.rfftn(white.reshape(torus))

    programs = {"its noise and one real FFT": floor, "a draw": lambda key, x: x.sample(key)}
    compiled = {name: jax.jit(fn).lower(KEY, field).compile() for name, fn in programs.items()}
    variants = {name: (lambda fn=fn: fn(KEY, field), 1) for name, fn in compiled.items()}
    rows = side_by_side(f"Matérn field, {n} × {n}", variants, repeats=21)
    for row, fn in zip(rows, compiled.values(), strict=True):
        memory = fn.memory_analysis()
        total = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        row["bytes a cell"] = (total + memory.output_size_in_bytes) / n**2
    rows[1]["noise a cell"] = field.white_size / n**2
    return rows


def acceptance(n: int, num_steps: int = 1500) -> Row:
    """The data are the field's means over 4 × 4 squares, which every grid here resolves."""
    field = jaxmp.fields.matern((n, n), length_scale=0.2)
    data = np.cos(np.arange(16)).reshape(4, 4) / 2
    means = lambda u: u.reshape(4, n // 4, 4, n // 4).mean(axis=(1, 3))  # noqa: E731
    sampler = jaxmp.pcn(
        jaxmp.InverseProblem(means, field, data, 0.3).loglikelihood, field, rho=0.98
    )
    options = {"num_warmup": 200, "adapt": False, "keep": False, "progress": False}
    result = jaxmp.sample(KEY, sampler, num_steps=num_steps, **options)
    rate, error = result.acceptance_rate[0], result.errors["acceptance_rate"][0]
    return {"case": "pCN at rho 0.98", "variant": f"{n} × {n}", "acceptance": rate, "±": error}


def run() -> list[Row]:
    rows = [row for p in (8, 100, 1000) for row in six_scalars(p)]
    rows += [row for n in (128, 512) for row in matern_draw(n)]
    return rows + [acceptance(n) for n in (32, 128, 512)]
