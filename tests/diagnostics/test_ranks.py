"""The figures that end a run are those that its summary shows."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxmp.diagnostics import ranks


@pytest.mark.parametrize("shape", [(1, 200), (2, 8), (3, 11), (4, 501)])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("change", [np.exp, np.round])
def test_they_are_those_of_arviz(shape, memory, change):
    x = change(lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape)))
    assert ranks.ess(x) == pytest.approx(float(arviz.ess(x)))
    if len(x) > 1:
        assert ranks.ess_and_r_hat(x)[1] == pytest.approx(float(arviz.rhat(x)))
