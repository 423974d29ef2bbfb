"""The scorecard's own logic. Its figures are no test."""

import json

import numpy as np
import pytest

from experiments.helpers import posteriors
from experiments.scorecard import __main__ as scorecard
from experiments.scorecard import fitting, problems


@pytest.fixture(autouse=True)
def no_data(monkeypatch):
    monkeypatch.setenv(posteriors.VARIABLE, "")


def test_ratios_are_geometric_means_over_the_problems_that_both_finished():
    seconds = {("a", "infer"): 1, ("a", "NUTS"): 8, ("b", "infer"): 2, ("b", "NUTS"): 1}
    rows = [{"problem": f"g/{x}", "variant": y, "seconds": s} for (x, y), s in seconds.items()]
    rows += [{"problem": "g/c", "variant": "infer", "seconds": 9}]
    rows += [{"problem": "g/c", "variant": "NUTS", "ended": "over 60 s"}]
    assert scorecard.ratios(rows, "infer") == [
        {"group": "g", "infer over": "NUTS", "cold s": "0.50 (worst 2.00, of 2)"}
    ]


def test_the_error_is_that_of_the_worst_mean():
    draws = np.random.default_rng(0).normal([0, 1], [1, 2], (4, 1000, 2))
    row = fitting._score(problems.Problem(None, np.asarray, [0, 0], [1, 2]), draws, None)
    assert abs(row["error"] - 0.5) < 4 / np.sqrt(4000) and row["ess"] > 3000


def test_without_data_it_lists_only_its_own_problems(capsys):
    scorecard.main(["--list", "--quick", "ridge"])
    names = capsys.readouterr().out.splitlines()[1:]
    assert {x.split("/")[0] for x in names} == {"simulator", "needle", "ridge"}
    with pytest.raises(SystemExit):
        scorecard.main(["numpyro"])
    assert "no problem or group is called numpyro" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fit_that_passes_its_limit_is_recorded_as_such(tmp_path):
    scorecard.main(["two_planets", "--limit", "0.1", "--output", str(tmp_path / "rows")])
    assert json.loads((tmp_path / "rows").read_text())["ended"] == "over 0.1 s"
