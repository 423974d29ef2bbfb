"""Imports and pickles of the first release."""

import pickle

import pytest

import jaxmp


@pytest.mark.parametrize(
    "module, name",
    [
        ("core.gaussian", "Gaussian"),
        ("core.selection", "Barker"),
        ("core.host", "ModelError"),
        ("curvature", "laplace"),
        ("chains.driver", "sample"),
        ("chains.warmup", "warmup"),
        ("chains.folder", "CheckpointError"),
        ("outside.black_box", "black_box"),
        ("problems.inverse", "InverseProblem"),
        ("samplers.tempering", "parallel_tempering"),
    ],
)
def test_a_name_is_found_where_it_was(module, name):
    assert pickle.loads(f"cjaxmp.{module}\n{name}\n.".encode()) is getattr(jaxmp, name)
