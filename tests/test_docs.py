import doctest
import importlib
import inspect
import os
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

import edft_jax as edft
from tests.examples import agrees, run_page
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
QUICK = {"README.md"}


def cases(paths):
    return [
        pytest.param(path, id=path.name, marks=() if path.name in QUICK else pytest.mark.slow)
        for path in paths
    ]


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::edft_jax.ConvergenceWarning")
@pytest.mark.parametrize("page", cases(page for page in PAGES if "```python" in read(page)))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = enumerate(read(page).split("\n"), 1)
    # A value that is shown in a block which is not run, or in a branch not taken, fails here.
    assert run_page(page) == {number for number, line in lines if re.search(r"print\(.*# ", line)}


def test_a_wrong_printed_value_is_noticed():
    assert agrees("True [0.55463 -1.2e-05] 12", "True [0.5546 -0.0000] 12")
    for shown in "False 0.5546 12", "True 0.5544 12", "True 0.5546 13", "True 0.5546", "":
        assert not agrees("True 0.55463 12", shown)


def test_each_equation_of_the_paper_is_marked_in_the_code():
    code = "".join(read(path) for path in ROOT.glob("edft_jax/**/*.py") if path.stem != "__init__")
    assert [n for n in range(1, 38) if f"eq. ({n})" not in code] == []


def figures(notebook):
    """Count each cell's."""
    outputs = (cell.get("outputs", []) for cell in notebook.cells)
    return [sum("image/png" in output.get("data", {}) for output in own) for own in outputs]


def left_to_verify(case):
    """These take the longest."""
    marks = [pytest.mark.verify] * (
        case.values[0].stem in ("adsorption", "iron", "paper", "fit_functional")
    )
    return pytest.param(*case.values, marks=[*case.marks, *marks], id=case.id)


@pytest.mark.parametrize("path", [*map(left_to_verify, cases(NOTEBOOKS))])
def test_notebooks_run(path, tmp_path):
    if "ESPRESSO_PSEUDO" in read(path) and not DEBIAN.is_dir():
        pytest.skip(needs_debian.kwargs["reason"])
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    for cell in notebook.cells:
        cell.get("outputs", []).clear()
    assert figures(nbclient.execute(notebook, cwd=os.fspath(tmp_path), timeout=900)) == stored


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_show_their_figures_without_being_run(path):
    assert any(figures(nbformat.read(path, as_version=4))), "run `make notebooks`"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::edft_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "path",
    [
        path.relative_to(ROOT)
        for path in sorted(ROOT.glob("edft_jax/**/*.py"))
        if ">>>" in read(path)
    ],
    ids=str,
)
def test_docstring_examples_run(path):
    failed, tried = doctest.testmod(importlib.import_module(".".join(path.with_suffix("").parts)))
    assert (failed, tried) == (0, read(ROOT / path).count(">>> "))


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CHANGELOG.md"]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", read(path).lower())
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_reference_lists_every_public_name_with_its_keywords_and_members():
    code = " ".join(re.findall(r"`([^`]*)`", read(ROOT / "docs" / "api.md")))
    functions = edft.crystal, edft.minimize, edft.molecule, edft.grid_model, edft.Problem
    keywords = {name for own in functions for name in inspect.signature(own).parameters}
    members = {name for name in vars(edft.GroundState) if not name.startswith("_")}
    assert {*edft.__all__, *keywords, *members} - set(re.findall(r"\w+", code)) == set()
