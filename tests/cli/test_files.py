"""No recording is destroyed, and every output and message belongs to its own file."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pynwb
import pytest
import quantities as pq

from elephant_ppmt import load
from elephant_ppmt.cli import main
from elephant_ppmt_adapters.diagnostics import collecting
from helpers import analyse, plain_nwb, signal, train, write


def run(options):
    return main(["run", "--window", "4s", "--max-frequency", "25Hz", *options.split()])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, units, lfp):
    """Two animals, whose files have one name and one size."""
    monkeypatch.chdir(tmp_path)
    for name, sign in (("a", 1), ("b", -1)):
        Path(name).mkdir()
        write(plain_nwb(units, signal(sign * lfp.magnitude)), f"{name}/day.nwb")


@pytest.mark.parametrize("state", ["whole", "truncated", "open", "extended result"])
def test_only_a_result_is_ever_replaced(result, state):
    path = Path("a/day.nwb")
    if state == "truncated":
        path.write_bytes(path.read_bytes()[:-5000])
    if state == "extended result":
        result.save(path := Path("r.nwb"))
        with pynwb.NWBHDF5IO(path, "a") as io:
            (nwbfile := io.read()).add_unit(spike_times=[1.0])
            io.write(nwbfile)
    with pynwb.NWBHDF5IO(path if state == "open" else "b/day.nwb", "a"):
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="never overwritten"):
            result.save(path, overwrite=True)
        assert path.read_bytes() == before


@pytest.mark.parametrize("form", ["nwb", "nix"])
def test_a_rerun_knows_its_source_by_place_and_content(form, capsys, units, lfp):
    options = f"--format {form} --max-frequency 12Hz --frequency-resolution 2Hz"  # NIX is slow
    assert run(f"a/day.nwb -o out/ {options}") == 0
    (first,) = Path("out").iterdir()
    assert run(f"a/day.nwb b/day.nwb -o out/ {options}") == 0
    assert capsys.readouterr().out.count("already finished") == 1
    (second,) = set(Path("out").iterdir()) - {first}
    phases = [load(path).band(6, 10).phase[0] for path in (first, second)]
    assert abs(phases[0] - phases[1]) == pytest.approx(np.pi, abs=0.01)
    write(plain_nwb(units, signal(2 * lfp.magnitude)), "a/day.nwb")
    assert run(f"a/day.nwb -o out/ {options}") == 1
    assert "other data" in capsys.readouterr().err


def test_a_figure_follows_its_result():
    assert run("a/day.nwb -o out/ --plot out/") == 0
    (figure,) = Path("out").glob("*.png")
    before = figure.read_bytes()
    assert run("a/day.nwb -o out/ --overlap 0.5 --overwrite") == 0
    assert run("a/day.nwb -o out/ --overlap 0.5 --plot out/") == 0
    assert figure.read_bytes() != before


def test_an_error_names_its_file_and_stops_no_other(capsys):
    Path("b/day.nwb").write_bytes(b"broken")
    assert run("b/day.nwb a/day.nwb -o out/") == 1
    assert "b/day.nwb" in capsys.readouterr().err
    assert len(list(Path("out").iterdir())) == 1


def test_an_unwritable_output_is_found_before_the_analysis(monkeypatch, capsys):
    monkeypatch.setattr("elephant_ppmt.cli.study.Study.read", lambda *_: pytest.fail("was read"))
    assert run("a/day.nwb -o b/day.nwb/r.nwb") == 1
    assert "b/day.nwb" in capsys.readouterr().err


def test_warnings_stay_with_their_thread(units):
    def notes_of(name):
        with collecting() as notes:
            analyse({"live": units, name: train([])})
        return [note.message.split("'")[1] for note in notes]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(notes_of, "wxyz")) == [[name] for name in "wxyz"]


def test_a_users_own_unit_loads_in_a_new_process(lfp):
    step = pq.UnitQuantity("converter_step", 0.195 * pq.uV, symbol="adc")
    result = analyse(None, signal(lfp.magnitude, units=step), frequency_resolution=4)
    for name in ("r.nwb", "r.nix"):
        result.save(name)
    code = """from elephant_ppmt import load
for name in ("r.nwb", "r.nix"): print(load(name).psd(0).rescale("uV**2/Hz").magnitude[0, 1])"""
    read = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    expected = 0.195**2 * result.psd(0).magnitude[0, 1]
    assert list(map(float, read)) == pytest.approx([expected] * 2)


def test_no_data_leaves_the_spikes_out_and_a_rerun_still_gives_groups(capsys):
    options = "a/day.nwb --band 6-10Hz --by 20s -o out"
    assert run(options) == 0
    assert load("out/day.ppmt.nwb").segments[0].spiketrains
    assert run(f"{options} --no-data") == 1
    assert "pass --overwrite" in capsys.readouterr().err
    for further in ("--overwrite", "--table t.csv"):
        assert run(f"{options} --no-data {further}") == 0
        assert not load("out/day.ppmt.nwb").segments[0].spiketrains
    assert len(Path("t.csv").read_text().splitlines()) == 4
