"""A plain Block to and from NWB and NIX files. `docs/formats.md` describes the files."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import neo

from . import nix, nwb
from .atomic import check_target, replacing
from .version import check_format

SUFFIXES = {".nwb": nwb, ".nix": nix}


def _format(path: Path) -> ModuleType:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"path must end in .nwb or .nix; got {os.fspath(path)!r}")
    if path.suffix.lower() == ".nix" and find_spec("nixio") is None:
        raise ImportError(".nix files need the 'nix' extra of elephant-ppmt; or use .nwb")
    return SUFFIXES[path.suffix.lower()]


def check_result_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that a result may not be saved to."""
    module = _format(path)
    check_target(path, overwrite)
    if path.exists() and module.holds_other_data(path):
        raise FileExistsError(
            f"{path} holds a recording and not a result, so it is never overwritten. "
            "Choose another path"
        )


def save(result: neo.Block, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write a result, whole or not at all."""
    path = Path(path)
    check_format(result.annotations.get("ppmt_format_version"), "the Block")
    check_result_target(path, overwrite)
    with replacing(path, overwrite) as temporary:
        _format(path).write(result, temporary)


def read(path: str | os.PathLike[str]) -> neo.Block:
    """Return the Block that `save` wrote."""
    path = Path(path)
    module = _format(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    return module.read(path)
