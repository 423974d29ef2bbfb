import numpy as np
import pytest

import jaxmp
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("close_figures")
DRAWS = {"a": np.random.default_rng(0).normal(size=(2, 300, 2)), "b": np.ones((2, 300))}


def test_corner_labels_its_axes():
    labels = [ax.get_xlabel() for ax in jaxmp.plots.corner(DRAWS).axes[-3:]]
    assert labels == ["a[0]", "a[1]", "b"]


def test_running_means_end_at_the_means():
    ends = [line.get_ydata()[-1] for line in jaxmp.plots.running_means(DRAWS).axes[1].lines]
    np.testing.assert_allclose(ends, DRAWS["a"][..., 1].mean(axis=1))


def test_sweep_plots_each_runs_rate():
    problem = jaxmp.problems.skew_matrix()
    make = lambda rho: jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=8, rho=rho)
    runs = {
        (8, rho): jaxmp.sample(KEY, make(rho), num_steps=2000, adapt=False) for rho in (0.99, 0.9)
    }
    rates, costs = (ax.lines[0].get_ydata() for ax in jaxmp.plots.sweep(runs).axes)
    np.testing.assert_allclose(rates, [runs[8, rho].acceptance_rate[0] for rho in (0.9, 0.99)])
    assert min(costs) > 1
