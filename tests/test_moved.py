"""Pickles of the first two releases, which name classes that have moved since."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmp import moved
from tests.helpers import KEY, ROOT, python

DATA = ROOT / "tests" / "chains" / "checkpoints" / "data"


@pytest.mark.parametrize("module, names", [(old, names) for old, _, names in moved._MOVES])
def test_a_name_is_found_where_it_was(module, names):
    for name in names.split():
        assert callable(pickle.loads(f"cjaxmp.{module}\n{name}\n.".encode()))


@pytest.mark.parametrize("release", [1, 2])
def test_results_open_and_samplers_step(release):
    for name, pickled in pickle.loads((DATA / f"kernels-{release}.pickle").read_bytes()).items():
        stored = pickle.loads(pickled)
        if name.startswith("result"):
            np.testing.assert_array_equal(stored.draws[:, -1], stored.state.position)
        else:
            state, _ = jax.eval_shape(lambda x=stored: x.step(KEY, x.init(jnp.zeros(2))))
            assert state.position.shape == (2,)


@pytest.mark.slow
def test_a_pickle_opens_before_jaxmp_is_imported():
    path = DATA / "learn-1" / "plain.pickle"
    program = f"import pickle; print(type(pickle.load(open({str(path)!r}, 'rb'))).__name__)"
    assert python("-c", program).communicate()[0] == "Learnt\n"
