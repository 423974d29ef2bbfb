"""Small awkward models, drawn from a seed: `python -m tests.inference.awkward FIRST LAST`."""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmp

SIZES = (1, 2, 5, 33, 50)
PRIORS = {
    "normal": lambda n: jaxmp.Gaussian(jnp.zeros(n), 1.0),
    "vague": lambda n: jaxmp.Gaussian(jnp.zeros(n), 1e6),
    "SI units": lambda n: jaxmp.Gaussian(jnp.full(n, 1e-9), 1e-10),
    "truncated": lambda n: jaxmp.Prior(stats.truncnorm(np.zeros(n), np.inf)),
    "with a gap": lambda n: jaxmp.Prior([stats.rv_histogram(([3, 0, 1], [0, 1, 2, 3]))] * n).map(
        jnp.stack
    ),
    "level set": lambda n: jaxmp.Prior(stats.norm(np.zeros(n))).map(lambda q: 1.0 * (q > 0)),
    "with NaN": lambda n: jaxmp.Prior(stats.norm(np.ones(n))).map(jnp.sqrt),
}
# Each is a forward map of u, in the prior's own units, and its noise. The data are all 0.7.
MODELS = {
    "flat": lambda u, s: 0 * u[:1],
    "faint": lambda u, s: 1e-6 * u[:1],
    "sharp": lambda u, s: 0.7 + s * (u[:3] - 0.7),
    "huge": lambda u, s: jnp.exp(jnp.log(s) * 8 * u[:2]),
    "stairs": lambda u, s: jnp.round(10 * u[:4]) / 10,
    "NaN slope": lambda u, s: jnp.where(u > 0, jnp.sqrt(u), 0)[:3],
    "fails": lambda u, s: jnp.where(u[0] > 0.8, jnp.nan, u[:2]),
    "infinite": lambda u, s: jnp.where(u[0] < 0.2, jnp.inf, u[:2]),
    "impossible": lambda u, s: jnp.where(jnp.abs(u[0] - 0.7) < 0.4, u[:2], 1e14),
    "mirrors": lambda u, s: u[:2] ** 2,
    "far": lambda u, s: u[:1] - 12,
}
KEEPS = (None, None, None, False, lambda q: q[0] > 1e9, lambda q: jnp.log(q[:2]))


def check(seed):
    """Run one case, and say what it was. It may warn, and may find no finite likelihood."""
    rng = np.random.default_rng(seed)
    names = rng.choice(list(PRIORS)), rng.choice(list(MODELS))
    prior, sharpness = PRIORS[names[0]](int(rng.choice(SIZES))), 10 ** rng.uniform(0.1, 3)
    shift, unit = (1e-9, 1e-10) if names[0] == "SI units" else (0, 1)
    forward = lambda q: MODELS[names[1]]((q - shift) / unit, sharpness)
    data = np.full(jax.eval_shape(forward, prior.shapes).shape, 0.7)
    if is_box := rng.random() < 0.25:
        jitted = jax.jit(forward)
        forward = jaxmp.black_box(lambda q: np.asarray(jitted(q)), on_error="reject")
    keep, limit = KEEPS[rng.integers(len(KEEPS))], int(10 ** rng.uniform(2.31, 4 - is_box / 2))
    case = f"{seed}: {', '.join(names)}, {prior.white_size} unknowns, {limit=}, {is_box=}"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", jaxmp.SamplingWarning)
        problem = jaxmp.InverseProblem(forward, prior, data, 0.1)
        try:
            result = jaxmp.infer(jax.random.key(seed), problem, max_evaluations=limit, keep=keep)
        except ValueError as error:
            assert "finite at any of" in str(error), case
            return f"{case}: no finite likelihood"
        assert result.num_evaluations <= limit, (case, result.num_evaluations)
        assert keep is False or jax.tree.leaves(result.draws)[0].size, case
        assert repr(result) and result._repr_html_()
    return f"{case}: {result.num_evaluations} evaluations"


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        began = time.process_time()
        try:
            print(check(seed), f"in {time.process_time() - began:.1f} s", flush=True)
        except Exception as error:
            print(f"FAILED {seed}: {error!r}", flush=True)
