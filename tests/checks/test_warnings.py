import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from elephant_ppmt import PPMTWarning, load
from helpers import analyse, signal

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def warned(units, lfp):
    values = np.repeat(lfp.magnitude, 3, axis=1)
    values[12_500:12_600, :2] += 1e5
    flawed = signal(values, array_annotations={"channel_names": ["a\nb", "c", "sound"]})
    with pytest.warns(PPMTWarning) as caught:
        result = analyse(
            [*units, units[0]], flawed, pairs="spike-lfp", average=True, frequency_resolution=5
        )
    (warning,) = caught
    return result, warning.message


def test_one_warning_has_a_line_for_each_code(warned):
    warning = pickle.loads(pickle.dumps(warned[1]))
    assert isinstance(warning, UserWarning)
    assert warning.codes == ["train-used-twice", "sorted-twice", "artefact"]
    assert re.findall(r"\[(\S+)\]$", str(warning), re.M) == warning.codes
    assert len(str(warning).splitlines()) == 3


@pytest.mark.parametrize("name", ["r.nwb", "r.nix"])
def test_a_result_keeps_its_diagnostics_by_channel(warned, name, tmp_path):
    warned[0].save(tmp_path / name, data=False)
    table = load(tmp_path / name).average().diagnostics
    assert table.columns.tolist() == ["code", "channel", "message"]
    assert table.channel.fillna("").tolist() == ["", "ensemble 0", "a\nb", "c"]
    assert all(message in str(warned[1]) for message in table.message)


def test_sound_and_old_results_have_no_diagnostics(result):
    for quiet in (result, load(ROOT / "tests" / "saved" / "format-3.nwb")):
        assert quiet.diagnostics.shape == (0, 3)


def test_the_manual_lists_exactly_the_codes_that_are_raised():
    files = [*ROOT.glob("elephant_ppmt/**/*.py"), *ROOT.glob("adapters/**/*.py")]
    source = "".join(path.read_text() for path in files)
    raised = {"artefact", "dropout", *re.findall(r'Diagnostic\(\s*"([a-z-]+)"', source)}
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "warnings.md").read_text(), re.M)
    assert sorted(raised) == sorted(listed)
