"""The manual and the notebooks run as written, and the package keeps its layout."""

import ast
import importlib.util
import re
from textwrap import indent

import nbclient
import nbformat
import pytest

import stiefax as sx
from tests.oracles import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


OPTIONAL = {"pyscf": "from pyscf", "torch": "import torch"}


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.S)


def code_of(page):
    return "\n".join(x for x in blocks_of(page) if not x.startswith(tuple(OPTIONAL.values())))


@pytest.mark.slow
@pytest.mark.parametrize("package", OPTIONAL)
def test_the_recipe_for_another_package_runs(package):
    if not importlib.util.find_spec(package):
        pytest.skip(f"needs {package}")
    first, *others = blocks_of(ROOT / "docs" / "recipes.md")
    (recipe,) = [x for x in others if x.startswith(OPTIONAL[package])]
    assert run_python("-c", first + recipe + "print('finished')").endswith("finished\n")


@pytest.mark.slow
def test_the_readme_shows_what_its_example_prints():
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), flags=re.S)[1]
    assert run_python("-c", code_of(PAGES[0])) == shown


@pytest.mark.slow
def test_mypy_accepts_the_recipes_and_rejects_a_misspelt_option(tmp_path):
    api, script = pytest.importorskip("mypy.api"), tmp_path / "script.py"
    first, *others = blocks_of(ROOT / "docs" / "recipes.md")
    recipes = [f"def recipe_{i}() -> None:\n{indent(x, '    ')}" for i, x in enumerate(others)]
    script.write_text("\n".join([first, *recipes, "sx.multistart(jnp.sum, key, max_step=3)"]))
    options = "--config-file= --ignore-missing-imports --follow-imports=silent --allow-redefinition"
    errors = [x for x in api.run([str(script), *options.split()])[0].splitlines() if "error:" in x]
    assert len(errors) == 1 and '"max_step"' in errors[0], errors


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


def test_the_api_reference_is_complete():
    listed = re.findall(r"^::: stiefax\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(sx.__all__)


LAYERS = ["tracing", "geometry", "objectives", "sparse", "methods", "terms", "solvers"]
LAYERS += ["execution", "landscape", "certificates"]
ABOVE = {name: LAYERS[:i] for i, name in enumerate(LAYERS)} | dict.fromkeys(
    ["optim", "cpu"], LAYERS[:2]
)


@pytest.mark.parametrize("layer", ABOVE)
def test_imports_point_one_way(layer):
    for path in (ROOT / "stiefax" / layer).rglob("*.py"):
        source, depth = path.read_text("utf-8"), len(path.relative_to(ROOT).parts) - 1
        assert "._src" not in source
        assert layer == "cpu" or not re.search(r"optimization_barrier\(|xla_|jax.extend", source), (
            path
        )
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                folder = (node.module or node.names[0].name).split(".")[0]
                assert folder.startswith("_") or folder in ABOVE[layer], path


def test_one_line_of_the_solver_assigns_converged():
    files = [x for name in LAYERS[2:8] for x in (ROOT / "stiefax" / name).rglob("*.py")]
    users = [x.name for x in files if "Status.CONVERGED)" in x.read_text("utf-8")]
    assert users == ["termination.py"]
