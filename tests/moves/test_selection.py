import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxmp
from jaxmp.moves import selection
from jaxmp.moves.selection import in_turn
from tests.helpers import KEY

N = 5
LOG_WEIGHTS = st.lists(
    st.sampled_from([0.0, 1.0, -1e4, 1e4, -np.inf, -1e7]) | st.floats(-20, 20, width=32),
    min_size=N,
    max_size=N,
)
OFFERS = np.add.outer(np.arange(N), np.arange(N)) / 30
matrix = jax.jit(lambda rule, lw: jax.vmap(lambda k: rule.probabilities(lw, k))(jnp.arange(N)))


@pytest.mark.parametrize(
    "rule", [jaxmp.Barker(), jaxmp.ForcedMove(), jaxmp.Metropolis(), jaxmp.Metropolis(OFFERS)]
)
@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(log_weights=LOG_WEIGHTS)
def test_detailed_balance(rule, log_weights):
    log_weights = np.array(log_weights)
    transitions = np.asarray(matrix(rule, log_weights.astype(np.float32)), float)
    assert transitions.min() >= 0
    np.testing.assert_allclose(transitions.sum(axis=1), 1, atol=1e-6)
    assert not np.any((transitions * (1 - np.eye(N)))[:, log_weights == -np.inf])
    for k, j in zip(*np.triu_indices(N, 1), strict=True):
        if (top := max(log_weights[[k, j]])) > -np.inf:  # each pair on its own scale
            there, back = np.exp(log_weights[[k, j]] - top) * transitions[[k, j], [j, k]]
            assert there == pytest.approx(back, rel=2e-5, abs=1e-30)


@settings(derandomize=True, deadline=None, database=None)
@given(log_weights=LOG_WEIGHTS)
def test_forced_moves_move_at_least_as_often(log_weights):
    log_weights = np.float32(log_weights)
    forced, barker = matrix(jaxmp.ForcedMove(), log_weights), matrix(jaxmp.Barker(), log_weights)
    assert np.all(np.diag(forced) <= np.diag(barker) + 1e-6)


def test_forced_move_is_metropolis_for_one_proposal():
    for gap in (-30.0, -1.0, 0.0, 2.0):
        row = jaxmp.ForcedMove().probabilities(jnp.array([0, gap]))
        assert row[1] == pytest.approx(min(1, np.exp(gap)), rel=1e-5)


@pytest.mark.parametrize("size", [7, 1024, 1500])
def test_draws_follow_the_weights_even_near_minus_ten_million(size):
    offsets = np.arange(size) % 3
    log_weights = selection.usable(jnp.asarray(offsets - 1e7).at[1].set(jnp.nan).at[2].set(jnp.inf))
    indices = jax.jit(
        lambda: selection.jump(KEY, jaxmp.Barker(), log_weights, 0, 200_000).indices
    )()
    counts = np.bincount(indices, minlength=size)
    assert counts[1] == counts[2] == 0
    counts, weights = np.delete(counts, [1, 2]), np.delete(np.exp(offsets), [1, 2])
    fits = lambda w: stats.chisquare(counts, counts.sum() * w / w.sum()).pvalue > 1e-4
    assert fits(weights) and not fits(weights**0.9)


def test_barker_on_a_very_large_cloud():
    log_weights = np.random.default_rng(0).normal(size=40_001).astype(np.float32)
    row = jax.jit(jaxmp.Barker().probabilities)
    np.testing.assert_allclose(row(log_weights, 0), special.softmax(log_weights), rtol=1e-5)
    for k in (0, 20_000, 40_000):  # with no weight anywhere, stay: the last is in a part block
        assert np.flatnonzero(row(np.full_like(log_weights, -np.inf), k)).tolist() == [k]


def test_proposals_in_turn_follow_the_metropolis_rule():
    there = jnp.log(jnp.array([0.5, jnp.nan, 4.0, 1.0, 0.0, 2.0]))
    indices, rates = in_turn(jnp.array([0.6, 0.1, 0.9, 0.2, 0.1, 0.9]), jnp.zeros(()), there)
    assert indices.tolist() == [0, 0, 3, 4, 4, 6]
    np.testing.assert_allclose(rates, [0.5, 0, 1, 0.25, 0, 1], 1e-6)
