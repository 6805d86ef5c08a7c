"""Run the examples in the public docstrings, after the lines that the API reference starts with."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot as plt
from numpydoc.docscrape import NumpyDocString

import elephant_ppmt
import elephant_ppmt_adapters
from elephant_ppmt import EvolutionarySpectrum, PPMTWarning, plots, simulate

REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
EXPORTED = {
    name if module in (elephant_ppmt, elephant_ppmt_adapters) else f"{prefix}.{name}": value
    for module in (elephant_ppmt, elephant_ppmt_adapters, plots, simulate)
    for prefix in [module.__name__.rpartition(".")[2]]
    for name in module.__all__
    if callable(value := getattr(module, name))
}
METHODS = {
    f"result.{name}": value
    for name, value in inspect.getmembers(EvolutionarySpectrum, inspect.isroutine)
    if not name.startswith("_") and value.__module__.startswith("elephant_ppmt")
}
PUBLIC = EXPORTED | METHODS

pytestmark = pytest.mark.xdist_group("docstrings")


@pytest.fixture(scope="module")
def names():
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", REFERENCE, re.S)[1], namespace)
    return namespace


@pytest.mark.parametrize("name", PUBLIC)
def test_each_docstring_has_an_example_that_runs(name, names, demo_folder, monkeypatch):
    monkeypatch.chdir(demo_folder.parent)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert outcome.attempted
    assert not outcome.failed
    assert "See Also" in text


def test_the_reference_lists_every_exported_name():
    listed = set(re.findall(r"^   (\w+)$", REFERENCE, re.M))
    assert listed == {name.rpartition(".")[2] for name in EXPORTED}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_docstring_names_its_parameters_and_what_it_returns(name):
    public = PUBLIC[name]
    sections = NumpyDocString(inspect.getdoc(public))
    signature = inspect.signature(public)
    described = [*sections["Parameters"], *sections["Attributes"]]
    names = {name.strip("* ") for entry in described for name in entry.name.split(",")}
    if public not in (EvolutionarySpectrum, PPMTWarning):  # which users do not construct
        assert names == set(signature.parameters) - {"self"}
    if inspect.isroutine(public) and signature.return_annotation != "None":
        assert sections["Returns"]
