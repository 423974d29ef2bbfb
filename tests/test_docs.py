"""The code in the README, the manual and the docstrings runs, and the manual is whole."""

import ast
import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("close_figures")
@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(x, marks=pytest.mark.slow) for x in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_page_runs(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles]


@pytest.mark.slow
def test_docstring_examples():
    names = [x.name for x in pkgutil.walk_packages(jaxmp.__path__, "jaxmp.") if "__" not in x.name]
    known = {"jax": jax, "jnp": jnp, "np": np, "jaxmp": jaxmp}
    results = [doctest.testmod(importlib.import_module(name), globs=known) for name in names]
    assert sum(x.failed for x in results) == 0 and sum(x.attempted for x in results) > 30


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (jaxmp, jaxmp.plots, jaxmp.problems, jaxmp.testing, jaxmp.extend):
        for name in module.__all__:
            assert re.search(rf"`(\w+\.)?{name}\b", reference) and getattr(module, name).__doc__


LAYERS = [
    "support",
    "measures",
    "moves",
    "samplers",
    "combinators",
    "adaptation",
    "results",
    "diagnostics",
    "chains",
    "models",
    "fitting",
    "assessment",
    "inference",
    "catalogues",
    "problems",
    "plots",
]


def test_imports_point_one_way():
    for file in (ROOT / "jaxmp").glob("*/**/*.py"):
        layer = file.relative_to(ROOT).parts[1]
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        used = {(name + ".").split(".")[1] for name in modules if name.startswith("jaxmp")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), file
