"""A study's questions on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantities as pq

from elephant_ppmt import compare, load, read_nwb, remove_spike_leakage
from elephant_ppmt.cli import main
from helpers import analyse, assert_close, missing_windows, plain_nwb, seconds, signal, write


def run(options):
    return main(["run", "--window", "4s", "--max-frequency", "25Hz", *options.split()])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, units, lfp):
    monkeypatch.chdir(tmp_path)
    nwbfile = plain_nwb(units, lfp, area=["=SUM(A1)"] * 3 + ["-x"] * 3)
    nwbfile.add_epoch(0.0, 28.0, ["run"])
    nwbfile.add_epoch(28.0, 60.0, ["rest"])
    nwbfile.add_trial_column("go", "go")
    for start in range(0, 60, 10):
        nwbfile.add_trial(float(start), start + 10.0, go=start + 5.0)
    write(nwbfile, "a.nwb")
    write(plain_nwb(units[:4], lfp, area=list("uuvv")), "b.nwb")


def test_many_files_go_to_one_table_that_a_spreadsheet_reads_as_text(capsys):
    options = "--group-by area --average --band 6-10Hz --band 15-20Hz --table t.csv"
    assert run(f"a.nwb b.nwb {options}") == 0
    table, text = pd.read_csv("t.csv"), capsys.readouterr().out
    assert table.file.value_counts().to_dict() == {"a.nwb": 6, "b.nwb": 6}
    assert {"'=SUM(A1)", "'-x"} < set(table.channel_i)
    expected = analyse(read_nwb("b.nwb", group_by="area"), average=True).band(6, 10)
    rows = table[(table.file == "b.nwb") & (table.band_low == 6)]
    np.testing.assert_allclose(sorted(rows.phase), sorted(expected.phase), rtol=1e-4)
    assert "leads" in text
    assert "60 of 60 s" in text
    assert run(f"a.nwb {options}") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_compare_by_a_column(capsys):
    assert run("a.nwb --trials epochs --compare tags --band 6-10Hz --table t.csv --plot f.png") == 0
    assert "from rest to run" in capsys.readouterr().out
    row = pd.read_csv("t.csv").iloc[0]
    results = (
        analyse(read_nwb("a.nwb", trials="epochs", trial_where={"tags": row[side]}))
        for side in ("first", "second")
    )
    expected = compare(*results, 6, 10).coupled_power_difference[0]
    assert row.coupled_power_difference == pytest.approx(expected, rel=1e-3)
    assert Path("f.png").exists()


def test_trials_around_an_event():
    options = "--trials trials --trial-where go>10 --align go --around -4s 4s --subtract-evoked"
    assert run(f"a.nwb {options} -o r.nwb") == 0
    where = {"go": lambda go: go > 10}
    block = read_nwb("a.nwb", trials="trials", trial_where=where, align="go", around=seconds(-4, 4))
    saved = load("r.nwb")
    np.testing.assert_array_equal(saved.times, [-2, 2] * pq.s)
    assert_close(saved.psd(0), analyse(block, subtract_evoked=True).psd(0), rtol=1e-5)


def test_cleaning(units, lfp, capsys):
    values = lfp.magnitude.copy()
    values[30 * 1250 : 30 * 1250 + 60] = 3e4
    write(plain_nwb(units, signal(values)), "c.nwb")
    assert run("c.nwb") == 0
    assert "--reject-artifacts" in capsys.readouterr().err
    assert run("c.nwb --reject-artifacts --exclude 9s:10s -o r.nwb") == 0
    assert missing_windows(load("r.nwb")) == [8, 28]
    assert "52 of 60 s" in capsys.readouterr().out
    assert run("a.nwb --remove-leakage -o clean.nwb") == 0
    expected = analyse(units, remove_spike_leakage(lfp, units)).coherence(0, 1)
    assert_close(load("clean.nwb").coherence(0, 1), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ("--align go", "--trials"),
        ("--subtract-evoked", "--subtract-evoked"),
        ("--trials epochs --compare tags", "--band"),
        ("--band 30-40Hz", "--max-frequency"),
        ("--window 100s", "--window"),
        ("--table t.csv", "--band"),
    ],
)
def test_messages_name_flags(options, flag, capsys):
    try:
        assert run(f"a.nwb {options}") != 0
    except SystemExit as stop:
        assert stop.code == 2
    assert flag in capsys.readouterr().err


def test_info_shows_intervals_and_saved_results(capsys):
    assert run("a.nwb -o r.nwb") == main(["info", "a.nwb"]) == 0
    assert "tags: 'run', 'rest'" in capsys.readouterr().out
    assert main(["info", "r.nwb"]) == 0
    assert "result" in capsys.readouterr().out
