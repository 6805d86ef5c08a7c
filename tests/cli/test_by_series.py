"""From files with raw tracking to a claim about speed, and tables as users save them."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pynwb.behavior import Position, SpatialSeries

from elephant_ppmt import PPMTWarning, load, summarize
from elephant_ppmt.cli import main
from elephant_ppmt.cli.arguments import bins_value
from elephant_ppmt.cli.spreadsheet import read_table, table_text
from helpers import add_units, new_nwb, series, write
from simulations import Draws

RUN = "run a.nwb b.nwb --window 2s --max-frequency 25Hz --band 6-12Hz --by-series head:speed"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two animals, of which one is tracked in metres and runs faster. Coupling rises with speed."""
    folder = tmp_path_factory.mktemp("study")
    for seed, (name, top, unit, scale) in enumerate([("a", 30, "cm", 1), ("b", 40, "m", 0.01)]):
        draws = Draws(2000 + seed, 200)
        speed, rhythm = top / 2 * (1 - np.cos(draws.times / 5)), draws.rhythm()
        units = draws.units(np.exp(speed / 50 * rhythm), 10, 10)
        lfp, nwbfile = draws.lfp(rhythm), add_units(new_nwb(), [u.magnitude for u in units])
        nwbfile.add_acquisition(series(nwbfile, lfp.magnitude, rate=float(lfp.sampling_rate)))
        frames = np.arange(0, 200, 1 / 30)
        angle = np.cumsum(np.interp(frames, draws.times, speed)) / 30 / 50
        places = 50 * scale * np.column_stack([np.cos(angle), np.sin(angle)])
        places[::17], places[5::101] = np.nan, 0
        head = SpatialSeries(name="head", data=places, rate=30.0, unit=unit, reference_frame="r")
        nwbfile.add_acquisition(Position(head))
        write(nwbfile, folder / f"{name}.nwb")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(f"{RUN} --average --bins 3 --table t.csv -o out".split()) == 0
        yield pd.read_csv("t.csv")


def test_two_files_share_their_bins_and_give_one_claim(study, capsys):
    assert study.group.nunique() == 3
    assert study.groupby("group").seconds.sum().between(130, 136).all()
    assert set(study.grouped_by) == {"head speed (cm/s)"}
    assert (
        main(
            [
                "summarize",
                "t.csv",
                "--by",
                "group",
                "--over",
                "file",
                "--table",
                "s.csv",
                "--plot",
                "s.png",
            ]
        )
        == 0
    )
    assert "slope (95%) of coupled power against head speed (cm/s)" in capsys.readouterr().out
    summary = pd.read_csv("s.csv")
    assert summary.n_repeats.tolist() == [2] * 3
    assert summary.group_low.is_monotonic_increasing
    np.testing.assert_allclose(summary.coupled_power, (summary.group_value / 50) ** 2, atol=0.07)
    slope = np.polyfit(summary.group_value, summary.coupled_power, 1)[0]
    assert summary.coupled_power_slope[0] == pytest.approx(slope)


def test_edges_have_a_unit_and_lost_time_a_reason(study, capsys):
    assert main(f"{RUN} --average --bins 0,0.05,0.15m/s --table e.csv -o out".split()) == 0
    assert pd.read_csv("e.csv").group.tolist() == ["0 to 0.05", "0.05 to 0.15"] * 2
    assert "s of windows are outside the bins" in capsys.readouterr().out
    for bins, cause in (("0,5,15", "--bins needs a unit"), ("0,5Hz", "its bins are in Hz")):
        assert main(f"{RUN} --bins {bins}".split()) == 1
        assert cause in capsys.readouterr().err
    assert bins_value("-5cm/s, 0,inf") == ((-5, 0, np.inf), "cm/s")


def test_a_result_names_its_source_without_its_folder(study):
    annotations = load("out/a.ppmt.nwb").annotations
    assert annotations["source"] == "a.nwb"
    assert "study" not in str(annotations)


def test_summarize_tells_of_bins_that_differ(study):
    moved = study.copy()
    moved.loc[moved.file == "b.nwb", ["group_low", "group_high"]] += 1
    moved["group"] = moved.group_low.astype(str)
    with pytest.warns(PPMTWarning, match="different bins"):
        summarize(moved, by="group", over="file")


@pytest.mark.parametrize("retype", [str.upper, str.title, lambda name: name.replace("_j", " J")])
def test_a_retyped_header_changes_no_mean(study, retype, tmp_path):
    signals = study.assign(channel_i="LFP", kind_i="signal", n_units=np.nan, coupled_power=9.0)
    (table := pd.concat([study, signals])).rename(columns=retype).to_csv(tmp_path / "t.csv")
    with pytest.warns(PPMTWarning, match="rows-left-out"):
        ours, theirs = (
            summarize(one, by="GROUP", over="File")
            for one in (read_table(tmp_path / "t.csv"), table)
        )
    pd.testing.assert_frame_equal(ours, theirs)


@given(st.text("a=+-@',;|\t\r\n\" \u2028\x0b\u00b5", min_size=1).filter(str.strip))
@example(label=" =")
@example(label=" '=")
def test_any_label_stays_text_in_one_cell(study, tmp_path_factory, label):
    text = table_text([study.assign(channel_i=label)])
    for separator in ",;\t":
        cells = pd.read_csv(io.StringIO(text), sep=",", keep_default_na=False).channel_i
        assert len(cells) == len(study)
        assert not cells[0].lstrip().startswith(tuple("=+-@"))
        assert separator not in label or f'"{cells[0].replace(chr(34), chr(34) * 2)}"' in text
    (path := tmp_path_factory.getbasetemp() / "label.csv").write_bytes(text.encode())
    assert set(read_table(path).channel_i) == {label.strip()}


def test_labels_that_look_the_same_are_one_group(study, tmp_path):
    spellings = "caf\u00e9 au lait", "cafe\u0301 au\u00a0lait"
    text = table_text([study.assign(channel_i=label) for label in spellings])
    (tmp_path / "table.csv").write_bytes(text.encode())
    assert set(read_table(tmp_path / "table.csv").channel_i) == {spellings[0]}
