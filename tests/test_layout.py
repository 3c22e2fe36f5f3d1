"""The layers that `docs/contributing.md` describes."""

import ast
from pathlib import Path

import fwprob as fw

ROOT = Path(fw.__file__).parent
LAYERS = [
    {"_numerics"},
    {"_inputs"},
    {"_measure", "_domains", "_status"},
    {"_functionals"},
    {"_problem"},
    {"_oracles", "_proof"},
    {"_solvers"},
    {"_iterate"},
    {"_solution"},
    {"_minimize", "_certify", "_influence"},
    {"objectives", "plot"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    """Each importing part of the package, and the module that it imports from another part."""
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                yield parts[0], node.module, [alias.name for alias in node.names]


def test_imports_point_down():
    found = list(imports())
    upward = [(a, b) for a, b, _ in found if HEIGHT[b.split(".")[0]] >= HEIGHT[a]]
    assert len(found) > 100 and upward == []


def test_ready_models_use_only_the_solvers_public_names():
    used = [(module, names) for part, module, names in imports() if part == "objectives"]
    high = [names for module, names in used if HEIGHT[module.split(".")[0]] > HEIGHT["_domains"]]
    assert high and {name for names in high for name in names} <= set(fw.__all__)


def test_solvers_and_searches_do_not_ask_whether_they_are_traced():
    sources = [p for folder in ("_solvers", "_oracles") for p in (ROOT / folder).rglob("*.py")]
    asking = [
        p.name for p in sources if "is_eager" in p.read_text() or "is_traced" in p.read_text()
    ]
    assert sources and asking == []
