import ast
import inspect
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import elephant_ppmt
import elephant_ppmt_adapters
from elephant_ppmt import plots, simulate

ROOT = Path(__file__).parents[1]
ORDER = [
    *("core", "paper", "stats", "checks", "prepare", "io", "result", "plots"),
    *("spectrum", "simulate", "cli"),
]


def imports(path):
    """Return the dotted name of everything that a file imports, at any depth."""
    package = ".".join(path.relative_to(ROOT).parent.parts).removeprefix("adapters.")
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found |= {f"{module}.{alias.name}" for alias in node.names}
    return found


def files_of(layer):
    return [*ROOT.glob(f"elephant_ppmt/{layer}/**/*.py"), *ROOT.glob(f"elephant_ppmt/{layer}.py")]


def test_every_module_has_its_place():
    names = {path.stem for path in (ROOT / "elephant_ppmt").iterdir() if path.name[0] != "_"}
    assert names == {*ORDER, "py"}


def test_each_folder_imports_only_from_those_below_it():
    upwards = {
        (layer, path.name, name)
        for place, layer in enumerate(ORDER)
        for path in files_of(layer)
        for name in imports(path)
        if name.startswith("elephant_ppmt.")
        and name.split(".")[1] not in {*ORDER[: place + 1], "_version"}
    }
    assert upwards == {("result", "evolutionary.py", "elephant_ppmt.plots.overview")}


@pytest.mark.parametrize("layer", ORDER[:3])
def test_the_lowest_folders_see_only_arrays(layer):
    packages = {name.split(".")[0] for path in files_of(layer) for name in imports(path)}
    assert "numpy" in packages
    assert not packages & {"neo", "quantities", "pynwb", "elephant_ppmt_adapters"}


def test_the_adapters_stand_alone():
    packages = {name.split(".")[0] for p in ROOT.glob("adapters/**/*.py") for name in imports(p)}
    assert "neo" in packages
    assert "elephant_ppmt" not in packages


def test_the_neo_half_of_the_adapters_imports_nothing_from_the_nwb_half():
    files = [p for p in ROOT.glob("adapters/*/*.py") if p.name != "__init__.py"]
    names = {name for path in files for name in imports(path)}
    assert "elephant_ppmt_adapters.time_grid.TimeGrid" in names
    assert not [name for name in names if name.startswith("elephant_ppmt_adapters.nwb")]


def test_no_file_name_occurs_twice():
    folders = "elephant_ppmt", "adapters", "tests", "benchmarks"
    names = Counter(path.name for folder in folders for path in (ROOT / folder).rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        .removeprefix("adapters.")
        .removesuffix(".__init__"): path
        for folder in ("elephant_ppmt", "adapters")
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports(path)}
        for module, path in files.items()
    }
    graph["elephant_ppmt.result.evolutionary"].remove("elephant_ppmt.plots")
    assert set(TopologicalSorter(graph).static_order()) >= set(files)


def test_public_signatures_say_what_they_take():
    modules = elephant_ppmt, elephant_ppmt_adapters, plots, simulate
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public += [v for k, v in vars(elephant_ppmt.EvolutionarySpectrum).items() if k[0] != "_"]
    for function in filter(inspect.isfunction, public):
        for name, parameter in inspect.signature(function).parameters.items():
            assert name == "self" or "Any" not in parameter.annotation, (function, name)


def test_heavy_packages_are_imported_only_when_used():
    code = "import sys, elephant_ppmt; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pynwb", "matplotlib", "distributed", "nixio", "pandas", "xarray"} & set(loaded)
