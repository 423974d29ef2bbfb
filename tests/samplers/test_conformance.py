"""What every sampler must do, on a nested position and a density with holes."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp import extend
from tests.helpers import KEY, normal, zoo


def start(dtype):
    return {"a": jnp.asarray(0.1, dtype), "b": (jnp.array([[0.2], [0.3]], dtype),)}


def holed(q):
    a, b = q["a"], q["b"][0]
    value = jnp.where(b[0, 0] < -0.5, -jnp.inf, normal(a) + normal(b))
    return jnp.where(a > 0.6, jnp.nan, jnp.where(a < -1.5, jnp.inf, value))


def make(name, dtype, **options):
    if name == "blocks":
        return jaxmp.blocks(
            a=lambda rest: jaxmp.random_walk(lambda a: holed(rest | {"a": a}), num_proposals=3),
            b=lambda rest: jaxmp.pcn(
                lambda b: holed(rest | {"b": b}), jaxmp.Gaussian(start(dtype)["b"], 1.0)
            ),
        )
    return zoo(holed, start(dtype))[name](**options)


NAMES = [*(x for x in zoo(holed, start("float32")) if x != "involutive, swaps"), "blocks"]
pytestmark = pytest.mark.usefixtures("quick_compiling")


def chain(sampler, key, position):
    def one(state, key):
        state, info = sampler.step(key, state)
        return state, (state.position, info.is_accepted, info.acceptance_rate, info.num_nonfinite)

    return jax.lax.scan(one, sampler.init(position), jax.random.split(key, 40))[1]


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NAMES)
def test_runs_under_jit_vmap_and_scan_and_keeps_out_of_holes(name, dtype):
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("raise"):
        # Typed keys in one precision and legacy keys in the other.
        keys = jax.random.split(KEY if dtype == "float32" else jax.random.PRNGKey(0), 100)
        run = jax.jit(jax.vmap(chain, (None, 0, None)))
        q, moved, rate, nonfinite = jax.device_get(run(make(name, dtype), keys, start(dtype)))
    assert q["a"].dtype == q["b"][0].dtype == dtype
    assert q["b"][0].shape == (100, 40, 2, 1)
    assert np.all((q["a"] <= 0.6) & (q["a"] >= -1.5) & (q["b"][0][..., 0, 0] >= -0.5))
    assert np.all((rate >= 0) & (rate <= 1 + 1e-6)) and nonfinite.sum() > 0 and moved.mean() > 0.03
    changed = (np.diff(q["a"], axis=1) != 0) | np.diff(q["b"][0], axis=1).any(axis=(2, 3))
    assert not np.any(changed & ~moved[:, 1:])
    if name != "parallel_tempering":  # whose levels start at one point
        np.testing.assert_array_equal(changed, moved[:, 1:])
    if name not in ("cycle", "blocks"):  # whose rate is a mean over parts
        assert abs(moved.mean() - rate.mean()) < 4 * 0.5 / np.sqrt(moved.size)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_reuses_no_key_and_exports_for_cuda(name):
    sampler = make(name, "float32")
    with jax.debug_key_reuse(True):
        run = jax.jit(lambda seed: chain(sampler, jax.random.key(seed), start("float32")))
        run.trace(0)
    text = jax.export.export(run, platforms=["cuda"])(0).mlir_module()
    assert "callback" not in text and "stablehlo.while" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_warm_up_is_pure_and_keeps_types(name):
    with jax.enable_x64():  # a float32 position beside float64 parameters
        sampler = make(name, "float32")
        state = jax.eval_shape(sampler.init, start("float32"))
        tuned, after = jax.eval_shape(lambda *x: jaxmp.warmup(KEY, *x, 10), sampler, state)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, after)
        again = jax.eval_shape(lambda s, x: s.step(KEY, x)[0], tuned, after)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, again)


def test_key_types_agree_and_blackjax_drives_it():
    sampler = make("mpcn", "float32")
    run = lambda key: blackjax.util.run_inference_algorithm(
        key, sampler, 50, initial_position=start("float32")
    )[1][0].position["a"]
    typed = run(jax.random.key(3))
    np.testing.assert_array_equal(typed, run(jax.random.PRNGKey(3)))
    assert len(np.unique(typed)) > 5
    assert len(np.unique(run(jax.random.key(3, impl="rbg")))) > 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mpcn", "simplicial", "direct", "involutive_resampling"])
def test_batch_size_changes_nothing(name):
    def run(batch_size):
        options = {"batch_size": batch_size, "num_jumps": 2, "observable": lambda q: q["a"]}
        sampler = make(name, "float32", **options)
        one = lambda key: sampler.step(key, sampler.init(start("float32")))
        return jax.jit(jax.vmap(one))(jax.random.split(KEY, 50))

    chex.assert_trees_all_close(run(None), run(2), atol=1e-5)


class Refresh(extend.Sampler):
    """Exact draws of a standard normal, with an info of its own."""

    def init(self, position, rng_key=None):
        return extend.State(position, normal(position))

    def step(self, key, state):
        return self.init(jax.random.normal(key, state.position.shape)), {"own": 1}


@pytest.mark.parametrize("combine", [lambda x: x, lambda x: jaxmp.cycle(x, x)])
def test_a_kernel_needs_only_init_and_step(combine):
    result = jaxmp.sample(KEY, combine(Refresh()), jnp.zeros(2), num_steps=1000)
    assert np.all(result.acceptance_rate == 1)
    assert abs(result.draws.var() - 1) < 4 * (2 / result.draws.size) ** 0.5
