import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import emu_stats

PACKAGE = Path(emu_stats.__file__).parent
# From the bottom up. A module may import from its own layer and from earlier ones.
LAYERS = [
    "version", "errors", "arguments", "arrays", "memory", "parallel", "study", "hypotheses",
    "tested", "glm", "io", "permutation", "means", "score", "shift", "report", "analysis",
    "taxon_tests", "postestimation", "results", "model", "abundance",
    "fit_comparison", "planning", "cli_flags", "cli", "__main__",
]  # fmt: skip
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imports(module):
    """Everything that a module imports, at any depth and for type checking too."""
    package = f"emu_stats.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{base}.{alias.name}" for alias in node.names):
                yield name if name.removeprefix("emu_stats.") in FILES else base


GRAPH = {
    module: {name.removeprefix("emu_stats.") for name in imports(module) if "emu_stats" in name}
    for module in FILES
}


def layer(module):
    return LAYERS.index(max((k for k in LAYERS if f"{module}.".startswith(f"{k}.")), key=len))


def test_layers_import_only_from_below():
    assert {name for names in GRAPH.values() for name in names} <= set(FILES)
    assert [
        (m, name) for m, names in GRAPH.items() for name in names if layer(name) > layer(m)
    ] == []


def test_neither_statistic_borrows_from_the_other():
    assert not [name for m in FILES if "means" in m for name in GRAPH[m] if "shift" in name]


def test_no_import_is_circular():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(FILES)


def test_the_solvers_work_on_plain_arrays():
    solvers = [
        "glm.irls",
        "glm.sandwich",
        "glm.jackknife",
        "score.statistic",
        "means.statistic",
        "shift.residuals",
    ]
    used = {name.split(".")[0] for module in solvers for name in imports(module)}
    assert used - set(sys.stdlib_module_names) == {"emu_stats", "numpy", "scipy"}


def test_each_folder_says_what_belongs_there():
    for folder in {path.parent for path in FILES.values()}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())), folder


def test_workers_need_no_heavy_imports():
    modules = "emu_stats.score.statistic, emu_stats.parallel, emu_stats.cli"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "patsy", "statsmodels", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("name", emu_stats.__all__)
def test_public_names_load_and_are_documented(name):
    assert getattr(emu_stats, name).__doc__
