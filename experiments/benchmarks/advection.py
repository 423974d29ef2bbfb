"""One advection-diffusion solve: jaxmp against Crank-Nicolson in SciPy and FFT with RK4 in JAX.

All three solve the same Galerkin system in float32, for flows drawn from the posterior. The error
is the largest over those flows, times and sensors, against a matrix exponential in float64.
jaxmp's time is that of a whole mpCN step, divided by its proposals; the others only solve.
"""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array, lax
from scipy.linalg import blas, lapack

import jaxmp
from jaxmp.problems.advection.problem import AdvectionDiffusion, advection_diffusion

KAPPA, CUTOFF = 3e-5, 8
INTERVAL, NUM_TIMES = 1e-3, 50
SENSORS = np.array([[0.0, 0.0], [0.5, 0.5]])
NUM_PROPOSALS = 64
TOLERANCE = 2e-4
REPEATS = 7

Solver = Callable[[Any], Any]


class Dense:
    """The generator as a real matrix over the cosines and sines of the half disc."""

    def __init__(self, wavevectors: np.ndarray) -> None:
        k = np.concatenate([wavevectors, -wavevectors])
        size = len(k)
        # Column j holds the amplitudes of exp(2 pi i k.x) in the j-th real basis function.
        half = scipy.sparse.kron(scipy.sparse.eye(size // 2), np.array([[1, -1j]]) / np.sqrt(2))
        to_complex = scipy.sparse.vstack([half, half.conj()]).tocsr()
        shift = (k[:, None] - k[None]) @ [1, 1j]
        columns = []
        for m, n in wavevectors:
            along = -2j * np.pi * (k @ [-n, m]) / np.hypot(m, n) / np.sqrt(2)
            up, down = (
                scipy.sparse.csr_array((shift == s * (m + 1j * n)) * along) for s in (1, -1)
            )
            for block in (up + down, 1j * (down - up)):
                columns.append((to_complex.conj().T @ block @ to_complex).real.reshape((-1, 1)))
        self.advection = scipy.sparse.hstack(columns).tocsr()
        self.advection.eliminate_zeros()
        self.advection32 = self.advection.astype(np.float32)
        self.diffusion = np.repeat(-KAPPA * 4 * np.pi**2 * (wavevectors**2).sum(1), 2)
        self.read = (np.exp(2j * np.pi * SENSORS @ k.T) @ to_complex).real
        self.initial = np.zeros(size)
        self.initial[[0, 2]] = -0.25 / np.sqrt(2)

    def exact(self, q: np.ndarray) -> np.ndarray:
        generator = (self.advection @ q).reshape(len(q), -1) + np.diag(self.diffusion)
        step, states = scipy.linalg.expm(INTERVAL * generator), [self.initial]
        for _ in range(NUM_TIMES):
            states.append(step @ states[-1])
        return 0.5 + np.array(states[1:]) @ self.read.T

    def crank_nicolson(self, qs: np.ndarray, *, substeps: int, invert: bool) -> np.ndarray:
        """Steps v -> 2 (I - hA/2)^-1 v - v, from one LU factorisation or one inverse a flow."""
        half_step, size = INTERVAL / substeps / 2, len(self.initial)
        diagonal = (1 - half_step * self.diffusion).astype(np.float32)
        states = np.empty((len(qs), NUM_TIMES, size), np.float32)
        for q, history in zip(qs, states, strict=True):
            # Advection is skew, so this transpose is -hA/2 in LAPACK's memory order.
            matrix = (self.advection32 @ (half_step * q)).reshape(size, size).T
            np.fill_diagonal(matrix, diagonal)
            lu, pivots, _ = lapack.sgetrf(matrix, overwrite_a=True)
            if invert:
                inverse, _ = lapack.sgetri(lu, pivots, lwork=64 * size, overwrite_lu=True)
            v = self.initial.astype(np.float32)
            for i in range(NUM_TIMES):
                for _ in range(substeps):
                    if invert:
                        v = blas.sgemv(2.0, inverse, v, -1.0, v)
                    else:
                        v = 2 * lapack.sgetrs(lu, pivots, v)[0] - v
                history[i] = v
        return 0.5 + states @ self.read.T.astype(np.float32)


def fft_rk4(wavevectors: np.ndarray, num_steps: int) -> Solver:
    """Pseudo-spectral RK4 on the smallest alias-free grid, with cubic output between steps."""
    size = 3 * CUTOFF + 1
    m, n = np.meshgrid(np.fft.fftfreq(size, 1 / size), np.arange(size // 2 + 1), indexing="ij")
    retained, gradient = m**2 + n**2 <= CUTOFF**2 + 0.5, 2j * np.pi * np.stack([m, n])
    diffusion = -KAPPA * 4 * np.pi**2 * (m**2 + n**2)
    x, y = np.mgrid[:size, :size] / size
    initial = np.fft.rfft2(0.5 - np.cos(2 * np.pi * x) / 4 - np.cos(2 * np.pi * y) / 4)
    phases = 2 * np.pi * np.tensordot(wavevectors, np.stack([x, y]), 1)
    waves = np.sqrt(2) * np.stack([np.cos(phases), np.sin(phases)], 1)
    directions = wavevectors[:, ::-1] * [-1, 1] / np.hypot(*wavevectors.T)[:, None]
    flows = np.einsum("kpxy,kc->kpcxy", waves, directions).reshape(-1, 2, size, size)
    read = np.exp(np.tensordot(SENSORS, gradient, 1)) * np.where(n > 0, 2, 1) / size**2

    h = NUM_TIMES * INTERVAL / num_steps
    position = np.arange(1, NUM_TIMES + 1) * num_steps / NUM_TIMES
    left = np.minimum(position.astype(int), num_steps - 1)
    s = (position - left)[:, None]

    def solve(q: Array) -> Array:
        flow = jnp.tensordot(q, flows, 1)

        def tendency(theta: Array) -> Array:
            advection = (flow * jnp.fft.irfft2(gradient * theta, (size, size))).sum(0)
            return theta * diffusion - jnp.fft.rfft2(advection) * retained

        def observe(theta: Array, slope: Array) -> Array:
            return jnp.einsum("smn,dmn->ds", read, jnp.stack([theta, h * slope])).real

        def step(theta: Array, _: None) -> tuple[Array, Array]:
            k1 = tendency(theta)
            k2 = tendency(theta + h / 2 * k1)
            k3 = tendency(theta + h / 2 * k2)
            k4 = tendency(theta + h * k3)
            return theta + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), observe(theta, k1)

        last, knots = lax.scan(step, jnp.asarray(initial), length=num_steps)
        knots = jnp.concatenate([knots, observe(last, tendency(last))[None]])
        (y0, d0), (y1, d1) = knots[left].swapaxes(0, 1), knots[left + 1].swapaxes(0, 1)
        bend = (y1 - y0) * (1 - 2 * s) + d0 * (s - 1) + d1 * s
        return y0 + (y1 - y0 + bend * (s - 1)) * s

    return jax.jit(jax.vmap(solve))


def mpcn_chain(problem: AdvectionDiffusion, num_steps: int) -> Callable[[Array, Array], Array]:
    """A compiled function from a key and a start to the positions of an mpCN chain."""
    sampler = jaxmp.mpcn(
        problem.loglikelihood, problem.prior, num_proposals=NUM_PROPOSALS, rho=0.968
    )

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = sampler.step(key, state)
        return state, state.position

    return jax.jit(
        lambda key, q: lax.scan(step, sampler.init(q), jax.random.split(key, num_steps))[1]
    )


def run() -> list[dict]:
    """A row for each solver, with its seconds a solve over the repeats and its error."""
    problem = advection_diffusion(kappa=KAPPA, scalar_cutoff=CUTOFF)
    wavevectors = problem.wavevectors()
    chain = mpcn_chain(problem, NUM_PROPOSALS)
    positions = problem.prior.mean[None]
    for key in jax.random.split(jax.random.key(0), 8):
        positions = chain(key, positions[-1])
    qs = np.asarray(positions)
    dense = Dense(wavevectors)
    distinct, index = np.unique(qs, axis=0, return_inverse=True)
    exact = np.array([dense.exact(q) for q in distinct])[index.ravel()]

    def error(solver: Solver) -> float:
        return float(np.abs(np.asarray(solver(qs)) - exact).max())

    def coarsest(make: Callable[[int], Solver], counts: Iterable[int]) -> tuple[int, Solver]:
        return next((n, solver) for n in counts if error(solver := make(n)) <= TOLERANCE)

    def crank_nicolson(substeps: int, invert: bool = True) -> Solver:
        return partial(dense.crank_nicolson, substeps=substeps, invert=invert)

    substeps, _ = coarsest(crank_nicolson, range(1, 33))
    fewest, coarse_rk4 = coarsest(partial(fft_rk4, wavevectors), (10, 13, 17, 25, 50, 100))
    variants = [crank_nicolson(substeps, invert) for invert in (True, False)]
    baselines = {
        f"SciPy, dense Crank-Nicolson, {substeps * NUM_TIMES} steps": min(
            variants, key=lambda solver: min(_seconds(partial(solver, qs)) for _ in range(3))
        ),
        f"JAX, FFT and RK4, {NUM_TIMES} steps": fft_rk4(wavevectors, NUM_TIMES),
        f"JAX, FFT and RK4, {fewest} steps, interpolated": coarse_rk4,
    }
    ours = partial(chain, jax.random.key(1), positions[-1])
    entries: list[tuple[str, Callable[[], Any], int, float]] = [
        ("jaxmp, in an mpCN step", ours, NUM_PROPOSALS**2, error(jax.vmap(problem.forward))),
        *((name, partial(f, qs), len(qs), error(f)) for name, f in baselines.items()),
    ]
    # Taking turns spreads any drift in the machine's speed over all the solvers.
    rounds = [[_seconds(call) / count for _, call, count, _ in entries] for _ in range(REPEATS)]
    return [
        {"case": "advection-diffusion", "variant": name, "seconds": list(seconds), "error": worst}
        for (name, _, _, worst), seconds in zip(entries, zip(*rounds, strict=True), strict=True)
    ]


def _seconds(call: Callable[[], Any]) -> float:
    time.sleep(0.1)  # BLAS threads spin for a while after a call, and would slow the next solver.
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


if __name__ == "__main__":
    for row in run():
        micros = 1e6 * np.median(row["seconds"])
        print(f"{row['variant']:45} {micros:7.0f} µs   error {row['error']:.1e}")
