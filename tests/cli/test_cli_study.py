"""A study's questions on the command line."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantities as pq
from pynwb import TimeSeries

from elephant_ppmt import compare, compare_groups, load, read_nwb, remove_spike_leakage, summarize
from elephant_ppmt.cli import main
from helpers import (
    add_units,
    analyse,
    assert_close,
    missing_windows,
    new_nwb,
    plain_nwb,
    seconds,
    series,
    signal,
    write,
)
from simulations import Draws


def run(options):
    return main(["run", "--window", "4s", "--max-frequency", "25Hz", *options.split()])


@pytest.fixture(scope="module")
def files(tmp_path_factory, units, lfp):
    place = tmp_path_factory.mktemp("files")
    nwbfile = plain_nwb(units, lfp, area=["=SUM(A1)"] * 3 + ["-x"] * 3)
    nwbfile.add_epoch(0.0, 28.0, ["run"])
    nwbfile.add_epoch(28.0, 60.0, ["rest"])
    nwbfile.add_trial_column("go", "go")
    for start in range(0, 60, 10):
        nwbfile.add_trial(float(start), start + 10.0, go=start + 5.0)
    write(nwbfile, place / "a.nwb")
    write(plain_nwb(units[:4], lfp, area=list("uuvv")), place / "b.nwb")
    return place


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, files):
    monkeypatch.chdir(shutil.copytree(files, tmp_path, dirs_exist_ok=True))


def test_many_files_go_to_one_table_that_a_spreadsheet_reads_as_text(capsys):
    options = "--group-by area --average --band 6-10Hz --band 15-20Hz --table t.csv"
    assert run(f"a.nwb b.nwb {options}") == 0
    table, text = pd.read_csv("t.csv"), capsys.readouterr().out
    assert table.file.value_counts().to_dict() == {"a.nwb": 6, "b.nwb": 6}
    assert {"'=SUM(A1)", "'-x"} < set(table.channel_i)
    expected = analyse(read_nwb("b.nwb", group_by="area"), average=True).band(6, 10)
    rows = table[(table.file == "b.nwb") & (table.band_low == 6)]
    np.testing.assert_allclose(sorted(rows.phase), sorted(expected.phase), rtol=1e-4)
    assert "on the rising flank of LFP" in text and "leads" not in text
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


def test_leakage_is_removed_at_the_full_rate(units, lfp):
    leaky = lfp.magnitude.copy()
    for unit in units:
        for lag, height in enumerate([-600, -300, 100, 50]):
            leaky[(unit.magnitude * 1250).astype(int).clip(0, len(lfp) - 5) + lag] += height
    write(plain_nwb(units, signal(leaky)), "leaky.nwb")
    assert run("leaky.nwb --remove-leakage -o clean.nwb") == 0
    raw, expected = (
        analyse(units, one).band(15, 25).classical_coherence[0]
        for one in (signal(leaky), remove_spike_leakage(signal(leaky), units))
    )
    assert load("clean.nwb").band(15, 25).classical_coherence[0] == pytest.approx(
        expected, abs=1e-4
    )
    assert expected < raw / 3


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ("--align go", "--trials"),
        ("--subtract-evoked", "--subtract-evoked"),
        ("--trials epochs --compare tags", "--band"),
        ("--band 30-40Hz", "--max-frequency"),
        ("--window 100s", "--window"),
        ("--table t.csv", "--band"),
        ("--by side --band 6-10Hz", "--trials"),
        ("--bins 3", "--by-series"),
        ("--measure rhythm", "--band"),
        ("--by-series speed --band 6-10Hz", "--by-series"),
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


def test_groups_by_time_by_column_and_by_series(units, lfp, capsys):
    nwbfile = plain_nwb(units, lfp)
    nwbfile.add_acquisition(TimeSeries(name="speed", data=np.arange(600.0), unit="cm/s", rate=10.0))
    nwbfile.add_trial_column("side", "side")
    for n in range(15):
        nwbfile.add_trial(4.0 * n, 4.0 * n + 4, side=["", "left", "right"][n % 3])
    write(nwbfile, "c.nwb")
    for number, flags in enumerate(
        ("--by 20s", "--by-series speed --bins 3", "--trials trials --by side")
    ):
        assert run(f"c.nwb --band 6-10Hz {flags} --table {number}.csv --plot {number}.png") == 0
        assert pd.read_csv(f"{number}.csv").seconds.tolist() == [20, 20, 20]
    expected = analyse(units, lfp).band(6, 10, by=20 * pq.s).coupled_power
    np.testing.assert_allclose(pd.read_csv("1.csv").coupled_power, expected, rtol=1e-4)
    assert "q of any difference" in capsys.readouterr().out
    assert run("c.nwb --band 6-10Hz --trials trials --compare side --table t.csv -o r.nwb") == 0
    tests = compare_groups(load("r.nwb"), 6, 10, by="side")
    assert pd.read_csv("t.csv").phase_p[0] == pytest.approx(tests.phase_p[0])
    by_side = "c.nwb --band 6-10Hz --trials trials --compare side"
    assert run(f"{by_side} --average --table pooled.csv") == 0
    assert pd.read_csv("pooled.csv").phase_p[0] == pytest.approx(tests.phase_p[0], rel=1e-3)
    assert run(f"{by_side} --pool-trials") == 1
    assert "--pool-trials" in capsys.readouterr().err
    assert run("c.nwb --band 6-10Hz --by 20s --average --table by.csv") == 0
    np.testing.assert_allclose(pd.read_csv("by.csv").coupled_power, expected, rtol=1e-4)


def test_given_channels_are_regressed_out(units, lfp):
    noise = 20 * np.random.default_rng(0).standard_normal(len(lfp))
    nwbfile = add_units(new_nwb(("CA1", "V1")), units)
    nwbfile.add_acquisition(
        series(nwbfile, np.column_stack([lfp, np.roll(lfp.magnitude, 9) + noise[:, None]]))
    )
    write(nwbfile, "c.nwb")
    for name, flags in (
        ("all", "--channels 1"),
        ("left", "--channels 1 --given 0"),
        ("same", "--given 0"),
    ):
        assert run(f"c.nwb --band 6-10Hz --average {flags} --table {name}.csv") == 0
    assert pd.read_csv("all.csv").p[0] < 1e-5 and pd.read_csv("left.csv").p[0] > 0.01
    assert pd.read_csv("same.csv").equals(pd.read_csv("left.csv"))


def test_a_table_with_kept_columns_is_summarized_however_it_is_saved(capsys):
    options = "--group-by id --pairs spike-lfp --average --band 6-10Hz --keep area --table t.csv"
    assert run(f"a.nwb b.nwb {options}") == 0
    assert main(["summarize", "t.csv", "--by", "area", "--table", "s.csv", "--plot", "s.png"]) == 0
    table = pd.read_csv("t.csv")
    expected = summarize(table, by="area")
    np.testing.assert_allclose(pd.read_csv("s.csv").coupled_power, expected.coupled_power)
    assert expected.n_rows.tolist() == [3, 3, 2, 2]
    capsys.readouterr()
    assert main(["summarize", "t.csv", "--over", "file"]) == 0
    plain = capsys.readouterr().out
    for encoding, separator, decimal in (
        ("utf-8-sig", ";", ","),
        ("utf-16", "\t", "."),
        ("cp1252", ",", ","),
    ):
        text = table.assign(note="\u00b5").to_csv(index=False, sep=separator, decimal=decimal)
        Path("u.csv").write_text(f"Title\n\n{text}{separator * 5}\n", encoding=encoding)
        assert main(["summarize", "u.csv", "--over", "file"]) == 0
        assert capsys.readouterr().out == plain
    table.assign(n_spikes="1.234").to_csv("u.csv", index=False)
    assert main(["summarize", "u.csv"]) == 1
    assert "line 2: n_spikes is '1.234'" in capsys.readouterr().err
    assert main(["summarize", "t.csv", "--table", "t.csv", "--overwrite"]) == 1


@pytest.mark.parametrize(
    ("flags", "method"), [("rhythm", "rhythm"), ("locking --per-unit", "phase_locking")]
)
def test_each_measure_goes_to_a_table_and_a_summary(flags, method, capsys):
    assert run(f"a.nwb --band 6-10Hz --measure {flags} --table t.csv --plot f.png -o r.nwb") == 0
    options = {"per_unit": True} if "per-unit" in flags else {}
    expected = getattr(load("r.nwb"), method)(6, 10, **options).select_dtypes("float")
    np.testing.assert_allclose(pd.read_csv("t.csv")[expected.columns], expected, rtol=1e-3)
    assert main(["summarize", "t.csv", "--table", "s.csv", "--plot", "s.png"]) == 0
    assert ("PPC" if options else "frequency in Hz") in capsys.readouterr().out


def test_without_an_lfp_a_band_is_the_spikes_rhythm(units, capsys):
    write(add_units(new_nwb(), units), "c.nwb")
    assert run("c.nwb --band 6-10Hz --by 30s") == 0
    printed = capsys.readouterr()
    assert "no LFP was found" in printed.err
    assert "slope (95%) against time (s)" in printed.out and "own frequency" in printed.out
    assert run("a.nwb --lfp none --band 6-10Hz") == 0
    assert not capsys.readouterr().err


def test_the_summary_names_peaks_and_not_the_top_of_a_slope(units, lfp, capsys):
    slope = 100 * Draws(0, 60, 1250).shaped(lambda f: 1 / np.maximum(f, 0.5))
    write(plain_nwb(units, signal(lfp.magnitude[:, 0] + slope)), "c.nwb")
    assert run("c.nwb") == 0
    (line,) = re.findall(r"^LFP +- +- +(.*)", capsys.readouterr().out, re.MULTILINE)
    assert float(line.removesuffix(" Hz")) == pytest.approx(8, abs=0.3)


def test_two_saved_results_are_compared(capsys):
    assert run("a.nwb --t-stop 28s -o one.nwb") == run("a.nwb --t-start 28s -o two.nwb") == 0
    command = ["compare", "one.nwb", "two.nwb", "--band", "6-10Hz"]
    assert main([*command, "--table", "t.csv", "--plot", "f.png"]) == 0
    expected = compare(load("one.nwb"), load("two.nwb"), 6, 10)
    assert pd.read_csv("t.csv").phase_p[0] == pytest.approx(expected.phase_p[0])
    assert main([*command, "--measure", "rhythm"]) == 0
    assert "own frequency" in capsys.readouterr().out
    assert main(["compare", "one.nwb", "one.nwb", "--band", "6-10Hz"]) == 1
    assert "share some of their data" in capsys.readouterr().err
