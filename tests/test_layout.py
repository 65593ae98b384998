import ast
import subprocess
import sys
from pathlib import Path

import pytest

import emu_stats

PACKAGE = Path(emu_stats.__file__).parent
SHARED = {"exceptions", "memory"}
MAY_IMPORT = {
    "core": set(),
    "inputs": {"core", *SHARED},
    "readers": {"core", "inputs", *SHARED},
    "tables": {"core", "inputs", "corrections", "fit", *SHARED},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_layers_import_only_from_below(layer):
    nodes = [n for f in (PACKAGE / layer).glob("*.py") for n in ast.walk(ast.parse(f.read_bytes()))]
    outward = [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.level == 2]
    assert nodes
    assert {module.split(".")[0] for module in outward} <= MAY_IMPORT[layer]


def test_workers_need_no_heavy_imports():
    code = "import sys, emu_stats.core.score, emu_stats.parallel; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "patsy", "statsmodels", "matplotlib"} & set(loaded)


@pytest.mark.parametrize("name", emu_stats.__all__)
def test_public_names_load_and_are_documented(name):
    assert getattr(emu_stats, name).__doc__
