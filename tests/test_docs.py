"""The manual and the notebooks run as written, and the package keeps its layout."""

import ast
import re

import nbclient
import nbformat
import pytest

import stiefax as sx
from docs import build_api
from tests.oracles import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.S))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    assert run_python("-c", code_of(page) + "\nprint('finished')").endswith("finished\n")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_has_its_pictures_and_passes_its_checks(path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("assert" in cell.source for cell in notebook.cells)
    nbclient.execute(notebook, cwd=ROOT, timeout=600)


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_reference_is_complete_and_current():
    assert sorted(" ".join(build_api.SECTIONS.values()).split()) == sorted(sx.__all__)
    assert build_api.PAGE.read_text("utf-8") == build_api.render(), "run docs/build_api.py"


@pytest.mark.parametrize(
    "layer, below",
    [
        ("tracing", set()),
        ("geometry", {"tracing"}),
        ("methods", {"geometry", "tracing"}),
        ("solvers", {"geometry", "methods", "tracing"}),
        ("terms", {"geometry", "methods", "solvers", "tracing"}),
        ("landscape", {"geometry", "methods", "solvers", "terms", "tracing"}),
        ("optim", {"geometry"}),
        ("cpu", {"geometry", "tracing"}),
    ],
)
def test_imports_point_one_way(layer, below):
    for path in (ROOT / "stiefax" / layer).rglob("*.py"):
        source = path.read_text("utf-8")
        allowed = {
            "_devices",
            "_sharding",
            "_tuning",
            "_values",
            *below,
            *["terms"] * (path.stem == "minimize"),
        }
        assert "._src" not in source
        assert layer == "cpu" or not re.search("optimization_barrier|xla_|jax.extend", source), (
            path.name
        )
        for node in ast.walk(ast.parse(source)):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(path.relative_to(ROOT).parts) - 1
            ):
                assert node.module.split(".")[0] in allowed, path.name
