"""What 1,000 effective draws cost in gradients and seconds, against NUTS at its best.

Each case's first row is the NUTS that needs the fewest seconds. `gain` is the fewest gradients of
any NUTS over the row's own. The eight posteriors are run only if their folder is given.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxmp
from experiments.helpers import posteriors, races
from experiments.helpers.measure import Row, side_by_side
from experiments.helpers.races import Course

NUM_CHAINS = 2
FINEST = 256


def contenders(course: Course) -> dict[str, races.Runner]:
    model = course.loglikelihood, course.prior
    metrics = ["diagonal", "low-rank", *["dense"] * (course.prior.white_size <= 200)]
    leapfrog = jaxmp.with_prior(jaxmp.mhmc_resampling, *model)
    return {f"NUTS, {metric}": races.nuts(course, metric) for metric in metrics} | {
        "hilbert_hmc": races.ours(course, jaxmp.hilbert_hmc(*model)),
        "mhmc_resampling": races.ours(course, leapfrog),
        "mhmc_resampling, dense": races.ours(course, leapfrog, "dense"),
    }


def compare(course: Course) -> list[Row]:
    rows = [races.race(course, *each) for each in contenders(course).items()]
    rows.sort(key=lambda row: row["seconds"][0] if "NUTS" in row["variant"] else np.inf)
    fewest = min(row["gradients"] for row in rows if "NUTS" in row["variant"])
    return [row | {"gain": fewest / row["gradients"]} for row in rows]


def white_starts(size: int) -> jax.Array:
    return jax.random.normal(jax.random.key(0), (NUM_CHAINS, size))


def gaussian() -> Course:
    """N(0, I), as a prior three times as wide times a likelihood: the prior alone is no contest."""
    prior = jaxmp.Gaussian(jnp.zeros(100), 3.0)
    loglikelihood = lambda x: -0.5 * (1 - 1 / 9) * jnp.sum(x**2)  # noqa: E731
    moments = np.zeros(100), np.ones(100)
    return Course("Gaussian, d = 100", loglikelihood, prior, white_starts(100), moments=moments)


def cox(cells: int, shown: int = 64, points: int = 126) -> Course:
    """A log-Gaussian Cox process with an exponential correlation of length 1/33 and variance 1.91.

    One pattern of points is simulated on the finest grid, and counted on each coarser one.
    """

    def field(n: int) -> jaxmp.Gaussian:
        shape = {"length_scale": 1 / 33, "smoothness": 0.5, "periodic": True}
        return jaxmp.fields.matern((n, n), std=1.91**0.5, mean=np.log(points) - 1.91 / 2, **shape)

    truth, merged = np.asarray(field(FINEST).sample(jax.random.key(1)), float), FINEST // cells
    counts = np.random.default_rng(0).poisson(np.exp(truth) / FINEST**2)
    counts = jnp.asarray(counts.reshape(cells, merged, cells, merged).sum(axis=(1, 3)), float)
    stride = max(cells // shown, 1)
    return Course(
        f"Cox process, {cells} × {cells}, {int(counts.sum())} points",
        lambda q: jnp.sum(counts * q - jnp.exp(q) / cells**2),
        field(cells),
        white_starts(cells**2),
        view=lambda q: q[::stride, ::stride].ravel(),
    )


def refinement() -> list[Row]:
    """The ESS is over the same 32 × 32 cells on every grid."""
    rows = []
    for cells in (32, 64, 128, FINEST):
        course = cox(cells, shown=32)
        runner = races.ours(course, jaxmp.hilbert_hmc(course.loglikelihood, course.prior))
        rows.append(races.race(course, f"{cells} × {cells}", runner) | {"case": "Finer grids"})
    return rows


def advection() -> Course:
    """Chains start near the true flow and stay in its mode. Only what all modes share counts."""
    problem = jaxmp.problems.advection_diffusion()
    sampler = jaxmp.pcn(problem.loglikelihood, problem.prior, rho=0.98)
    start = jnp.zeros(196).at[0].set(2.0)
    options = {"num_warmup": 2000, "adapt": False, "num_chains": NUM_CHAINS}
    ends = jaxmp.sample(jax.random.key(0), sampler, start, num_steps=1, **options).state.position

    def view(q: jax.Array) -> jax.Array:
        pair = jnp.abs(q[jnp.array([0, 2])])
        return jnp.stack([pair.max(), pair.min(), jnp.sum(q**2)])

    starts = jax.vmap(problem.prior.whiten)(ends)
    limits = {"most_gradients": 60_000, "most_doublings": 6}  # or NUTS wastes minutes in warm-up
    model = problem.loglikelihood, problem.prior
    return Course("Advection-diffusion", *model, starts, view, **limits)


def posterior(name: str, target: posteriors.Posterior) -> Course:
    """Chains start at the model's own start. The ESS is over the named parameters."""
    names, start = list(target.reference), target.start
    if name == "lotka_volterra":  # whose start leads to a minor mode
        start = jaxmp.laplace(target.loglikelihood, target.prior).mean
    return Course(
        name,
        target.loglikelihood,
        target.prior,
        jnp.stack([target.prior.whiten(start)] * NUM_CHAINS),
        view=lambda x: jnp.stack([target.constrain(x)[each] for each in names]),
        moments=tuple(np.array([target.reference[x][k] for x in names]) for k in ("mean", "sd")),
    )


def gradient_costs() -> list[Row]:
    """A gradient beside a solve, at a prior draw, alone and in a batch."""
    rows = []
    for name in ("advection_diffusion", "stokes_shape"):
        problem = getattr(jaxmp.problems, name)()
        for size in (1, 16):
            q, fn = problem.prior.sample(jax.random.key(0), size), problem.loglikelihood
            variants = {}
            for kind, each in {"solve": fn, "gradient": jax.value_and_grad(fn)}.items():
                if size == 1:
                    many = jax.jit(lambda q, each=each: jax.lax.map(each, q.repeat(16, axis=0)))
                else:
                    many = jax.jit(jax.vmap(each))
                variants[kind] = (lambda many=many, q=q: many(q), 16)
            rows += side_by_side(f"{name}, {size} at once", variants, repeats=9)
    return rows


def run() -> list[Row]:
    rows = gradient_costs() + refinement()
    for course in (gaussian(), cox(64), advection()):
        rows += compare(course)
    if os.environ.get(posteriors.VARIABLE):  # last, since it turns float64 on
        for name, target in posteriors.load().items():
            rows += compare(posterior(name, target))
    return rows
