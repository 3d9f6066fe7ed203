"""Imports point one way, and the core cannot reach a socket, a file or a clock."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each package may import its own rank and those before it.
RANKS = [
    {"errors", "output"},
    {"planning", "estimation", "settings"},
    {"control"},
    {"daemon", "ground", "simulation", "review", "figures"},
    {"cli"},
]
OUTSIDE_WORLD = {"os", "io", "time", "datetime", "socket", "zmq", "pathlib", "random", "structlog"}


def imported(package):
    names = set()
    for path in (ROOT / "eih_agent" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert names
    return names


@pytest.mark.parametrize(("rank", "package"), [(n, p) for n in (1, 2, 3) for p in sorted(RANKS[n])])
def test_no_package_imports_one_above_it(rank, package):
    ours = {name.split(".")[1] for name in imported(package) if name.startswith("eih_agent.")}
    assert ours <= set().union(*RANKS[: rank + 1])


@pytest.mark.parametrize("package", ["planning", "estimation", "control"])
def test_the_core_is_free_of_input_and_output(package):
    assert not {name.split(".")[0] for name in imported(package)} & OUTSIDE_WORLD
