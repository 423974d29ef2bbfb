import arviz
import numpy as np
import pytest

import jaxmp
from jaxmp import cli, problems
from jaxmp.cli import main
from tests.helpers import python

pytestmark = pytest.mark.usefixtures("close_figures", "quick_compiling")


@pytest.mark.slow
def test_skew_matrix_with_tempering_and_a_checkpoint(tmp_path, capsys):
    flags = f"skew-matrix --proposals 4 --temperatures 3 --chains 2 --checkpoint {tmp_path}/saved"
    draws = []
    for steps in (200, 400):
        assert main(f"{flags} --steps {steps} --output {tmp_path}/{steps}".split()) == 0
        draws.append(arviz.from_netcdf(f"{tmp_path}/{steps}/posterior.nc").posterior["q"].values)
    assert draws[1].shape == (2, 200, 6)
    np.testing.assert_array_equal(draws[0], draws[1][:, :100])
    assert (tmp_path / "400" / "corner.png").stat().st_size > 10_000
    text = capsys.readouterr().out
    assert "r_hat" in text and "log evidence" in text


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["advection-diffusion", "stokes-shape", "poisson"])
def test_the_pde_problems_draw_their_fields(problem, tmp_path):
    flags = f"--steps 8 --thin 1 --warmup 0 --chains 1 --proposals 2 --rho 0.99 --output {tmp_path}"
    assert main([problem, *flags.split()]) == 0
    assert (tmp_path / "fields.png").stat().st_size > 10_000


@pytest.mark.slow
def test_infer_runs_to_its_ess_unless_a_flag_asks_for_mpcn(tmp_path, monkeypatch):
    weak = lambda: problems.skew_matrix(noise_std=200.0)
    command = cli._COMMANDS["skew-matrix"]._replace(problem=weak, infers=True)
    monkeypatch.setitem(cli._COMMANDS, "skew-matrix", command)
    draws = lambda: arviz.from_netcdf(f"{tmp_path}/posterior.nc").posterior["q"].values
    assert main(f"skew-matrix --ess 2000 --output {tmp_path}".split()) == 0
    assert 1800 < min(map(arviz.ess, np.moveaxis(draws(), -1, 0))) < 4000
    assert jaxmp.load(tmp_path / "posterior.nc").method
    assert main(f"skew-matrix --steps 40 --chains 1 --output {tmp_path}".split()) == 0
    assert draws().shape == (1, 20, 6)


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--rho 2", "rho must be between"),
        ("--proposals 0", "--proposals: give a whole number"),
        (f"--output {__file__}/below", "cannot be written"),
    ],
)
def test_bad_flags(flags, message, capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["skew-matrix", "--output", str(tmp_path), *flags.split(maxsplit=1)])
    assert message in capsys.readouterr().err


def test_import_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxmp
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"arviz", "matplotlib", "optax", "loky", "scipy.linalg"} & set(sys.modules)
"""
    with python("-c", script) as process:
        assert process.wait() == 0
