"""Linear solvers for matrices whose symmetric part is positive definite, which need no pivoting.

They stand in for LAPACK, which takes small matrices one at a time and spreads larger ones over
threads that compete with the chains. Their loops stay rolled, which keeps compilation short. A
derivative does not go through those loops: it solves the linearised equations instead.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# How many unknowns of a dense system, and how many arcs of a ring, are worked on at once.
_PANEL = 32
_LANES = 32


@jax.custom_jvp
def solve_dense(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a dense system by block elimination, so that matrix products do most of the work."""
    return _solve_in_panels(matrix, rhs, inverts=False)[:, -1]


@solve_dense.defjvp
def _solve_dense_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    solved = _solve_in_panels(*primals, inverts=True)
    inverse, x = solved[:, : len(solved)], solved[:, -1]
    residual = tangents[1] - jnp.sum(tangents[0] * x[None], axis=1)
    return x, jnp.matmul(inverse, residual, precision="highest")


def _solve_in_panels(matrix: Array, rhs: Array, *, inverts: bool) -> Array:
    """Gauss-Jordan on [A b]. The columns that it clears can hold A⁻¹, at almost no cost."""
    size, padding = len(rhs), -len(rhs) % _PANEL
    identity = jnp.eye(size + padding, dtype=rhs.dtype)
    system = jnp.column_stack([identity.at[:size, :size].set(matrix), jnp.pad(rhs, (0, padding))])

    def step(panel: Array, system: Array) -> Array:
        start = panel * _PANEL
        rows, columns = _slice(system, start, _PANEL, 0), _slice(system, start, _PANEL, 1)
        pivot = jnp.hstack([_slice(rows, start, _PANEL, 1), identity[:_PANEL, :_PANEL]])
        if inverts:
            cleared = _slice(identity, start, _PANEL, 1)
            system = lax.dynamic_update_slice_in_dim(system, cleared, start, 1)
            rows = _slice(system, start, _PANEL, 0)
        rows = jnp.matmul(_eliminate(pivot), rows, precision="highest")
        system -= jnp.matmul(columns, rows, precision="highest")
        return lax.dynamic_update_slice_in_dim(system, rows, start, 0)

    return lax.fori_loop(0, len(system) // _PANEL, step, system)[:size]


@jax.custom_jvp
def solve_ring(elements: Float[Array, "2*b 2*b+1 n"]) -> Float[Array, "b n"]:
    """Solve the periodic block-tridiagonal system of a ring of finite elements.

    Element j joins the b unknowns of node j to those of node j + 1. It is given as its matrix,
    with its load as one more column.
    """
    return _solve_in_arcs(elements)


@solve_ring.defjvp
def _solve_ring_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A x = f gives A dx = df − dA x."""
    matrices, change = primals[0][:, :-1], tangents[0]
    x = solve_ring(*primals)

    def times(matrices: Array, x: Array) -> Array:
        ends = jnp.concatenate([x, jnp.roll(x, -1, axis=1)])
        return jnp.sum(matrices * ends[None], axis=1)

    def assemble(loads: Array) -> Array:
        return loads[: len(x)] + jnp.roll(loads[len(x) :], 1, axis=1)

    def solve(matrices: Array, f: Array) -> Array:
        loads = jnp.concatenate([f, jnp.zeros_like(f)])
        return _solve_in_arcs(jnp.concatenate([matrices, loads[:, None]], axis=1))

    return x, lax.custom_linear_solve(
        lambda y: assemble(times(matrices, y)),
        assemble(change[:, -1] - times(change[:, :-1], x)),
        lambda _, f: solve(matrices, f),
        lambda _, f: solve(matrices.swapaxes(0, 1), f),
    )


def _solve_in_arcs(elements: Float[Array, "2*b 2*b+1 n"]) -> Float[Array, "b n"]:
    """Elimination around a ring.

    The ring is cut into arcs, which lie side by side on the last axis for the sake of vector
    instructions. Eliminating an arc's inner nodes makes it one element of a shorter ring.
    """
    b, n = len(elements) // 2, elements.shape[-1]
    if n == 1:
        rows = elements[:b] + elements[b:]
        return _eliminate(jnp.hstack([rows[:, :b] + rows[:, b:-1], rows[:, -1:]]))[:, 0]

    num_arcs = math.gcd(n, _LANES) if n > _LANES else 1
    arcs = jnp.moveaxis(elements.reshape(2 * b, 2 * b + 1, num_arcs, -1), -1, 0)
    joined, inner_rows = lax.scan(_join, arcs[0], arcs[1:])
    first = _solve_in_arcs(joined)

    def substitute(following: Array, rows: Array) -> tuple[Array, Array]:
        known = jnp.concatenate([first, following])
        node = rows[:, -1] - _product(rows[:, :-1], known[:, None])[:, 0]
        return node, node

    _, inner = lax.scan(substitute, jnp.roll(first, -1, axis=1), inner_rows, reverse=True)
    return jnp.moveaxis(jnp.concatenate([first[None], inner]), 0, -1).reshape(b, n)


def _join(left: Array, right: Array) -> tuple[Array, Array]:
    """Join two elements into one. The rows returned with it give the shared node from its ends."""
    b = len(left) // 2
    near, far, load = slice(b), slice(b, 2 * b), slice(2 * b, None)
    pivot, shared_load = left[far, far] + right[near, near], left[far, load] + right[near, load]
    rows = _eliminate(jnp.hstack([pivot, left[far, near], right[near, far], shared_load]))
    zero = jnp.zeros_like(pivot)
    ends = jnp.vstack(
        [
            jnp.hstack([left[near, near], zero, left[near, load]]),
            jnp.hstack([zero, right[far, far], right[far, load]]),
        ]
    )
    return ends - _product(jnp.vstack([left[near, far], right[far, near]]), rows), rows


def _eliminate(system: Float[Array, "m m+k ..."]) -> Float[Array, "m k ..."]:
    """A⁻¹B from [A B] by Gauss-Jordan elimination, over any trailing axes."""
    size = len(system)
    row_index = jnp.arange(size).reshape(size, *[1] * (system.ndim - 1))

    def step(k: Array, system: Array) -> Array:
        row, column = _slice(system, k, 1, 0), _slice(system, k, 1, 1)
        factor = jnp.where(row_index == k, -1, column) / _slice(column, k, 1, 0)
        return jnp.where(row_index == k, 0, system) - factor * row

    return lax.fori_loop(0, size, step, system)[:, size:]


def _product(a: Float[Array, "m k ..."], b: Float[Array, "k n ..."]) -> Float[Array, "m n ..."]:
    """Small matrix products over any trailing axes, written out so that they fuse into one loop."""
    return sum((a[:, k, None] * b[None, k] for k in range(1, len(b))), a[:, :1] * b[:1])


def _slice(array: Array, start: Array, size: int, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)
