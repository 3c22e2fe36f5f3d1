"""The rules of `docs/contributing.md`, checked on the source."""

import ast
import graphlib
import re
from pathlib import Path

import fwprob as fw

ROOT = Path(fw.__file__).parent
SOURCES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
}
LAYERS = [
    {"_numerics"},
    {"_inputs"},
    {"_measure", "_status"},
    {"_domains"},
    {"_functionals"},
    {"_problem"},
    {"_oracles", "_proof"},
    {"_state"},
    {"_gap"},
    {"_weights"},
    {"_approximations"},
    {"_densities"},
    {"_solvers"},
    {"_iterate"},
    {"_solution"},
    {"_minimize", "_certify", "_influence"},
    {"_batch"},
    {"_minimize_many"},
    {"objectives", "plot"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
NAMED_TUPLES_OWN = {"_replace", "_fields", "_asdict", "_make"}


def nodes(kind):
    for module, tree in SOURCES.items():
        yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports():
    """Each module, a module that it imports, and the name that it takes from that."""
    for module, node in nodes(ast.ImportFrom):
        base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
        for name in (alias.name for alias in node.names if node.level):
            found = (*base, name), (*base, name, "__init__"), base, (*base, "__init__")
            yield module, next(m for m in found if m in SOURCES), name


def is_private(name):
    return bool(re.fullmatch(r"_[A-Za-z]\w*", name)) and name not in NAMED_TUPLES_OWN


def test_imports_point_down():
    found = [(a[0], b[0]) for a, b, _ in imports() if a[0] != b[0]]
    assert len(found) > 100 and [(a, b) for a, b in found if HEIGHT[b] >= HEIGHT[a]] == []


def test_no_imports_form_a_circle():
    graph = graphlib.TopologicalSorter()
    for module, imported, _ in imports():
        graph.add(module, imported)
    assert len(list(graph.static_order())) > 100  # It raises an error that shows any circle.


def test_no_module_imports_a_private_name():
    assert [(a, name) for a, b, name in imports() if is_private(name) and name not in b] == []


def test_no_package_reads_the_private_members_of_another():
    defined = {(m[0], node.name) for m, node in nodes(ast.FunctionDef)}
    defined |= {(m[0], node.id) for m, node in nodes(ast.Name) if isinstance(node.ctx, ast.Store)}
    used = set()
    for module, node in nodes(ast.Attribute):
        is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
        (defined if is_own else used).add((module[0], node.attr))
    for module, node in nodes(ast.Call):
        if ast.unparse(node.func) in ("getattr", "hasattr"):
            used.add((module[0], str(getattr(node.args[1], "value", ""))))
    private = {(package, name) for package, name in used if is_private(name)}
    ours = {name for _, name in defined}
    assert len(private) > 50 and {use for use in private - defined if use[1] in ours} == set()


def test_the_loop_and_the_gap_name_no_feature():
    core = {("_iterate", name) for name in ("loop", "stopping", "supervisor")}
    core |= {("_solvers", "recursion"), ("_gap", "gap"), ("_gap", "convergence")}
    below = {name for name, height in HEIGHT.items() if height <= HEIGHT["_gap"]}
    used = {b[0] for a, b, _ in imports() if a in core}
    assert core <= set(SOURCES) and used <= below | {"_solvers", "_iterate"}
    members = {node.attr for m, node in nodes(ast.Attribute) if m in core or m[0] == "_gap"}
    assert members.isdisjoint({"features", "constraints", "over", "params", "density", "mass"})


def test_ready_models_use_nothing_of_the_solvers():
    high = {name for name, h in HEIGHT.items() if h > HEIGHT["_domains"]} - {"objectives"}
    used = {name for a, b, name in imports() if a[0] == "objectives" and b[0] in high}
    assert used - set(fw.__all__) == {"estimates_of", "moment_values"}  # They read public values.


def test_steps_and_searches_do_not_ask_whether_they_are_traced():
    once = {name for name, h in HEIGHT.items() if HEIGHT["_state"] <= h <= HEIGHT["_solvers"]}
    asking = {a for a, _, name in imports() if name in ("is_eager", "is_traced")}
    assert asking and [a for a in asking if a[0] in {"_oracles", *once}] == []


def test_each_tuning_constant_has_its_own_line_and_a_reason():
    faults, count = [], 0
    for module, tree in SOURCES.items():
        for node, after in zip(tree.body, [*tree.body[1:], None], strict=False):
            if not isinstance(node, ast.Assign):
                continue
            names = re.findall(r"\b_?[A-Z][A-Z_0-9]+\b", ast.unparse(node.targets[0]))
            values = [x.value for x in ast.walk(node.value) if isinstance(x, ast.Constant)]
            if names and any(type(value) in (int, float) for value in values):
                count += 1
                has_reason = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
                faults += [] if has_reason and len(names) == 1 else [(module, names)]
    assert count > 100 and faults == []


def test_a_bare_any_is_rare():
    notes = [n.annotation for _, n in nodes(ast.arg | ast.AnnAssign)]
    notes += [n.returns for _, n in nodes(ast.FunctionDef)]
    names = [ast.unparse(note) for note in notes if note is not None]
    assert names.count("Any") < 0.01 * len(names)
