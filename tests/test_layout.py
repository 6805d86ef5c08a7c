import ast
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name
from itertools import groupby
from pathlib import Path

import pytest

import elephant_ppmt
import elephant_ppmt_adapters
from call_path import calls_of
from elephant_ppmt import plots, simulate

ROOT = Path(__file__).parents[1]
ORDER = [
    *("multitaper", "estimators", "inference", "analysis", "storage", "result", "plots"),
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


def test_each_folder_of_the_adapters_imports_only_from_those_below_it():
    order, package = ["basics", "arrays", "preprocessing", "nwb"], "elephant_ppmt_adapters"
    folder = ROOT / "adapters" / package
    assert {path.stem for path in folder.iterdir() if path.name[0] != "_"} == {*order, "py"}
    for place, layer in enumerate(order):
        names = {name for path in folder.glob(f"{layer}/*.py") for name in imports(path)}
        used = {name.split(".")[1] for name in names if name.startswith(package)}
        assert used <= set(order[: place + 1]), layer


STAGES = {
    "reading": "arrays/(containers|binning|frames)|analysis/(spikes|signals)",
    "checking": "arrays/sorting_errors|analysis/(ties|clocks|signal_notes)",
    "decimating": "arrays/resampling|analysis/decimation",
    "fitting": "calibrated/(ensemble|survey|weights|alignment)",
    "transforming and summing": "estimators/(transforming|accumulator|unit_sums)",
    "inferring": "estimators/(pooled|windowed|courses/.*)|calibrated/(link|whittle|coherency)",
    "packing": "result/(packing|kept_.*|identity)",
}


def test_a_call_passes_once_through_each_stage(simulation):
    calls = calls_of(lambda: simulation.estimate(n_jobs=1))
    modules = [module for module, _ in groupby(call.module for call in calls)]
    stages = [
        stage
        for module in modules
        for stage, pattern in STAGES.items()
        if re.search(rf"({pattern})\.py$", module)
    ]
    assert [stage for stage, _ in groupby(stages)] == list(STAGES)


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
