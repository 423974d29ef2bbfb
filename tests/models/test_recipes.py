"""The manual's recipes for other libraries do what it says."""

import importlib.util
import re

import jax
import numpy as np
import pytest

from tests.helpers import KEY, ROOT, chain_z_scores


def block(page, word):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return next(x for x in re.findall(r"```py(?:thon)?\n(.*?)```", text, re.S) if word in x)


@pytest.mark.slow
@pytest.mark.skipif(importlib.util.find_spec("pymc") is None, reason="needs PyMC")
@pytest.mark.usefixtures("quick_compiling")
def test_pymc():
    names = {}
    exec(block("numpyro.md", "from_pymc"), names)
    assert chain_z_scores(names["result"].draws["density"], 14 / 5.5) < 4
    assert chain_z_scores(names["new"], 4 * 14 / 5.5) < 4


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
def test_a_diffrax_solve_that_stops_short_is_a_failure():
    """Unless it is asked for times, Diffrax returns the finite state at which it stopped."""
    recipe = block("models.md", "diffeqsolve").split("noise = ")[0]
    recipe = recipe.replace("saveat=saveat", "max_steps=STEPS")
    names = {}
    exec("import jax.numpy as jnp, numpy as np, jaxmp; from scipy import stats\n" + recipe, names)
    q = jax.jit(names["priors"].sample)(KEY)
    for names["STEPS"], has_failed in ((3, True), (100, False)):
        assert np.isnan(names["log_counts"](q)).all() == has_failed
