"""The study that switches each correction off still fits the source."""

import shutil

import pytest

from ablation import PACKAGE
from corrections import CORRECTIONS, Edit


def test_each_correction_can_be_edited_out(tmp_path):
    for number, edits in enumerate(CORRECTIONS.values()):
        copy = tmp_path / str(number)
        for edit in edits:
            (source,) = PACKAGE.glob(f"**/{edit.module}.py")
            target = copy / source.relative_to(PACKAGE)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, target)
            edit.apply(copy)
            assert target.read_text() != source.read_text()
            compile(target.read_text(), edit.module, "exec")


def test_an_edit_that_no_longer_fits_is_refused(tmp_path):
    (tmp_path / "link.py").write_text("share = 1\n")
    with pytest.raises(ValueError, match="link does not hold 'gain' once"):
        Edit("link", "gain", "").apply(tmp_path)
