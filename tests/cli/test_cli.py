import re
import shutil
from pathlib import Path

import pytest
import quantities as pq

from elephant_ppmt import load, read_nwb
from elephant_ppmt.cli import main
from helpers import analyse, assert_matrices_close, plain_nwb, write

RUN = ["run", "--window", "4s", "--max-frequency", "25Hz"]


@pytest.fixture(scope="module")
def files(tmp_path_factory, units, lfp):
    place = tmp_path_factory.mktemp("files")
    for name in ("a.nwb", "b.nwb"):
        write(plain_nwb(units, lfp, snr=[1.0, 2, 3, 4, 5, 6], area=list("xyxyxy")), place / name)
    return place


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, files):
    monkeypatch.chdir(shutil.copytree(files, tmp_path, dirs_exist_ok=True))


def test_demo_prints_the_truth_and_never_overwrites(capsys):
    assert main(["demo"]) == main(["demo", "--seed", "1"]) == 0
    for name in ("ppmt-demo", "ppmt-demo-2"):
        assert sorted(p.name for p in Path(name).iterdir()) == [
            "figure.png",
            "recording.nwb",
            "result.nwb",
        ]
    row = re.search(r"coherence after the onset(.*)", capsys.readouterr().out)[1]
    truth, estimate, classical = map(float, row.split())
    assert truth == pytest.approx(0.64, abs=0.015)  # the LFP's own background takes a little
    assert estimate == pytest.approx(0.64, abs=0.1)
    assert classical < 0.45


def test_info(capsys):
    assert main(["info", "a.nwb"]) == 0
    text = capsys.readouterr().out
    for part in (
        "6 units",
        "snr: 1 to 6",
        "area: 'x', 'y'",
        "/acquisition/LFP: 1 channels",
        "1250 Hz",
    ):
        assert part in text


def test_run_passes_its_options_on(capsys):
    options = "--where snr>1 --where snr<=5 --group-by area --overlap 0.5 --t-stop 0.8min"
    assert main([*RUN, "a.nwb", *options.split(), "-o", "r.nwb", "--pairs", "spike-lfp"]) == 0
    reading = {"units": [1, 2, 3, 4], "group_by": "area", "t_stop": 48 * pq.s, "max_frequency": 25}
    expected = analyse(read_nwb("a.nwb", **reading), overlap=0.5, pairs=[(0, 2), (1, 2)])
    assert_matrices_close(load("r.nwb").matrix(), expected.matrix(), 1e-9)
    assert re.search(
        r"x ~ LFP +[78][.\d]* Hz .* +0.\d\d +0.\d\d to [01].\d\d +-[01].\d\d rad +\S",
        capsys.readouterr().out,
    )


def test_existing_files_are_replaced_only_when_asked(capsys):
    command = [*RUN, "a.nwb", "-o", "r.nwb"]
    assert [main(command), main(command), main([*command, "--overwrite"])] == [0, 1, 0]
    assert "--overwrite" in capsys.readouterr().err
    before = Path("a.nwb").read_bytes()
    assert main([*RUN, "a.nwb", "-o", "a.nwb", "--overwrite"]) == 1
    assert Path("a.nwb").read_bytes() == before


def test_a_batch_passes_a_bad_file_and_resumes(capsys):
    Path("bad.nwb").write_text("not NWB")
    command = [*RUN, "a.nwb", "bad.nwb", "b.nwb", "-o", "out", "--plot", "out"]
    assert main(command) == 1
    out, err = capsys.readouterr()
    assert "2 of 3 files done" in out
    assert err.startswith("ppmt: error: bad.nwb") and err.count("\n") == 1
    written = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    assert len(written) == 4
    Path("bad.nwb").write_bytes(Path("a.nwb").read_bytes())
    assert main(command) == 0
    assert capsys.readouterr().out.count("skipped") == 2
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert main([*command, "--nw", "3"]) == 1
    assert "other options" in capsys.readouterr().err


def test_a_missing_extra_is_reported_before_the_file_is_read(capsys, monkeypatch):
    monkeypatch.setattr("elephant_ppmt.io.files.find_spec", lambda name: None)
    assert main([*RUN, "absent.nwb", "-o", "r.nix"]) == 1
    assert "'nix' extra" in capsys.readouterr().err


def test_files_of_the_same_name_get_their_own_results():
    Path("day2").mkdir()
    Path("b.nwb").rename("day2/a.nwb")
    assert main([*RUN, "a.nwb", "day2/a.nwb", "-o", "out"]) == 0
    assert len(list(Path("out").iterdir())) == 2


@pytest.mark.parametrize(
    "arguments",
    [[], ["run", "a.nwb"], [*RUN, "a.nwb", "--window", "4"], [*RUN, "a.nwb", "--where", "good"]],
    ids=str,
)
def test_bad_usage_is_one_line_and_exit_code_2(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.nwb", "does not exist"),
        ("a.nwb --channels 4", "from 0 to 0"),
        ("a.nwb --window 2min", "longer than"),
        ("a.nwb b.nwb -o r.nwb", "give a folder"),
        ("a.nwb -o r.csv", "must end in"),
        ("a.nwb --plot absent/f.png", "does not exist"),
        ("a.nwb --lfp none --pairs spike-lfp", "needs both"),
    ],
)
def test_errors_are_one_line_and_exit_code_1(arguments, message, capsys):
    assert main([*RUN, *arguments.split()]) == 1
    errors = capsys.readouterr().err
    assert message in errors
    assert errors.count("\n") == 1


@pytest.mark.parametrize("command", ["demo", "info", "run"])
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"examples:\n  ppmt {command}" in capsys.readouterr().out
