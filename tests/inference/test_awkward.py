"""`infer` keeps to its limit, leaves draws, and raises only its own errors."""

import pytest

from tests.inference import awkward

SEEDS = (*range(14), 258)  # in the last, the emulator and the model both rule out a run


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
@pytest.mark.parametrize("seed", SEEDS)
def test_an_awkward_model(seed):
    assert awkward.check(seed).startswith(f"{seed}: ")
