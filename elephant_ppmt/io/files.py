"""Save and read a result's Block, as NWB or NIX. `docs/formats.md` describes the files."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import neo

from . import nix, nwb
from .annotations import check_format
from .atomic import Target

SUFFIXES = {".nwb": nwb, ".nix": nix}


def _format(path: Path) -> ModuleType:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"path must end in .nwb or .nix; got {os.fspath(path)!r}")
    if path.suffix.lower() == ".nix" and find_spec("nixio") is None:
        raise ImportError(".nix files need the 'nix' extra of elephant-ppmt; or use .nwb")
    return SUFFIXES[path.suffix.lower()]


def result_target(path: Path, overwrite: bool) -> Target:
    """Return a path as the target of a result."""
    return Target(path, "a result", _format(path).holds_only_a_result, overwrite)


def saved_annotations(path: Path) -> dict[str, Any] | None:
    """Return the annotations of a saved result, or None if the file is none."""
    try:
        return _format(path).annotations_of(path)
    except Exception:  # neither library has a common base for what it raises on other files
        return None


def save(result: neo.Block, path: str | os.PathLike[str], *, overwrite: bool, data: bool) -> None:
    """Write a result, with or without its data, whole or not at all."""
    path = Path(path)
    check_format(result.annotations.get("ppmt_format_version"), "the Block")
    with result_target(path, overwrite).writing() as temporary:
        _format(path).write(result, temporary, data)


def read(path: str | os.PathLike[str]) -> neo.Block:
    """Return the Block that `save` wrote."""
    path = Path(path)
    module = _format(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    return module.read(path)
