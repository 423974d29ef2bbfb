import json
import socket
import subprocess

import numpy as np
import pytest

import jaxmp
from tests.helpers import python
from tests.moves.on_mesh import D, P, chain, sampler

pytestmark = pytest.mark.usefixtures("quick_compiling")


def outputs(*processes):
    try:
        streams = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), streams
    return [(json.loads(out.splitlines()[-1]), errors) for out, errors in streams]


@pytest.mark.slow
def test_any_number_of_devices_gives_the_same_chain_and_moves_no_cloud():
    [(found, _)] = outputs(python("-m", "tests.moves.on_mesh"))
    np.testing.assert_allclose(found["chains"], [chain(sampler(None))] * 3, atol=1e-5)
    np.testing.assert_allclose(found["tempered"], chain(sampler(None, 3)), atol=1e-5)
    assert P <= found["largest"] < D  # the weights, and not so much as one position


@pytest.mark.slow
def test_two_processes_give_the_same_chain_and_one_writes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ("-m", "tests.moves.on_mesh", port)
    both = outputs(*(python(*command, i, tmp_path, stderr=subprocess.PIPE) for i in (0, 1)))
    np.testing.assert_allclose([found for found, _ in both], [chain(sampler(None))] * 2, atol=1e-5)
    assert ["100%" in errors for _, errors in both] == [True, False]
    assert jaxmp.load(tmp_path).num_steps == 20
