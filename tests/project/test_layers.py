import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xcd

PACKAGE = Path(xcd.__file__).parent
LAYERS = [
    *("_version", "_errors", "_kernels", "_grid", "_sensors", "_engine", "_tiles"),
    *("_images", "_sample", "_labelled", "_files", "_show", "_cli"),
]
FIRST_USER = {"dask": "_tiles", "distributed": "_tiles", "xarray": "_images", "click": "_cli"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_needed(name):
    top, _, rest = name.partition(".")
    if top != "xcd":
        return FIRST_USER.get(top, LAYERS[0])
    package = rest.partition(".")[0]
    return package if package in LAYERS else LAYERS[-1]  # the public names stand above them all


def test_every_part_of_the_package_is_a_layer():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("__")}
    assert parts - {"py"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    upward = [
        (path.name, name)
        for path in paths
        for name in imports(path)
        if LAYERS.index(layer_needed(name)) > LAYERS.index(layer)
    ]
    assert paths
    assert not upward


def test_importing_xcd_loads_nothing_heavy():
    check = "import sys, xcd; sys.exit(bool({'numpy', 'dask', 'xarray'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
