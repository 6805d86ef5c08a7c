"""Run the code of the manual, the examples on real data, and the paper's scripts at a small size.

The simulated examples run when the manual's gallery is built.
"""

import re
import runpy
import shlex
import shutil
import sys
from contextlib import nullcontext
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import pytest
from matplotlib import pyplot as plt

from elephant_ppmt import __version__
from elephant_ppmt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.M | re.S)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.slow
def test_pages_run_and_their_links_resolve(page, demo_folder, capsys):
    """Python blocks run in order and print what follows them; so do the `ppmt` lines."""
    shutil.copytree(demo_folder, "ppmt-demo")
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code, printed in BLOCK.findall(text):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), namespace)
            assert not printed or capsys.readouterr().out == printed
        else:
            for command in re.findall(r"^\$ ppmt (.*)", code, re.M):
                assert main(shlex.split(command)) == 0
    assert text.startswith("# ")
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.filterwarnings("ignore:.*coupling-evoked")
@pytest.mark.filterwarnings("ignore:.*like mains hum")  # the drive passes 50 and 60 Hz
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/real/*.py")), ids=lambda p: p.name)
@pytest.mark.slow
def test_examples_on_real_data_end_in_a_figure(script, data, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), str(data)])
    runpy.run_path(str(script), run_name="__main__")
    assert plt.imread(f"{script.stem}.png").std() > 0.05


@pytest.mark.filterwarnings("ignore:.*coupling-evoked")
@pytest.mark.parametrize("is_sound", [True, False])
def test_the_task_example_fetches_its_recording_and_checks_it(is_sound, data, monkeypatch):
    source = (ROOT / "examples" / "real" / "working_memory.py").read_text(encoding="utf-8")
    served = Path("served/sbrincat/spynal", re.search('COMMIT = "(.*)"', source)[1])
    served.mkdir(parents=True)
    content = (data / "example_WM_data.mat").read_bytes()
    (served / "example_WM_data.mat").write_bytes(content if is_sound else content[:-1])
    monkeypatch.delenv("PPMT_DATA")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: Path("cache", name))

    handler = partial(SimpleHTTPRequestHandler, directory="served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        source, n_replaced = re.subn("https://raw.githubusercontent.com", address, source)
        assert n_replaced == 1
        with nullcontext() if is_sound else pytest.raises(ValueError, match="SHA256"):
            exec(source, {})
        server.shutdown()
    assert Path("working_memory.png").exists() == is_sound


@pytest.mark.parametrize(
    ("command", "figures"),
    [("paper_results.py figures --seconds 200", 3), ("paper_results.py theorem-1 --runs 2", 1)],
)
@pytest.mark.slow
def test_paper_scripts_draw_their_figures(command, figures, monkeypatch):
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "benchmarks" / sys.argv[0]), run_name="__main__")
    assert len(list(Path().glob("*.png"))) == figures


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
