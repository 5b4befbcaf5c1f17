import ast
import pickle
from importlib.util import resolve_name
from pathlib import Path

import pytest

import edft_jax

PACKAGE = Path(edft_jax.__file__).parent
# From the bottom up. A part may import itself and those of lower layers.
LAYERS = [
    {"support", "status"},
    {"sharding", "files"},
    {"programs"},
    {"geometry"},
    {"problem", "result"},
    {"methods", "response", "systems"},
    {"solve"},
    {"ase", "pyscf", "plot", "magnets", "perturbations"},
    {"pw"},
    {"cli"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(source, package):
    """Name the parts of edft_jax that a module imports, in any way. "" is the whole of it."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    ours = [f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "edft_jax"]
    return {part if part in DEPTH else "" for part in ours}


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("import edft_jax.solve.loop", "solve"),
        ("import os, edft_jax.solve.loop as loop", "solve"),
        ("from edft_jax import solve", "solve"),
        ("from ...solve.loop import begin", "solve"),
        ("def late():\n    from ... import solve", "solve"),
        ("from .. import crystal", "systems"),
        ("from edft_jax import minimize", ""),
        ("import edft_jax", ""),
    ],
)
def test_every_spelling_of_an_import_is_seen(line, part):
    assert imported_parts(line, "edft_jax.systems.grid") == {part}


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        names = path.relative_to(PACKAGE.parent).with_suffix("").parts
        if not (own := names[1]).startswith("__"):
            imported = imported_parts(path.read_text(encoding="utf-8"), ".".join(names[:-1]))
            # The command alone prints the version, which the whole package holds.
            imported -= {own, ""} if own == "cli" else {own}
            assert [p for p in imported if DEPTH.get(p, len(LAYERS)) >= DEPTH[own]] == [], path


@pytest.mark.parametrize("name", ["result Result", "result History", "status Status"])
def test_the_classes_of_a_pickled_result_stay_where_they_were_released(name):
    module, kind = name.split()
    assert pickle.loads(f"cedft_jax.{module}\n{kind}\n.".encode()).__name__ == kind
