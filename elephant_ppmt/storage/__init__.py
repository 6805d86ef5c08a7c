"""Save results as NWB or NIX, and load them. `docs/formats.md` describes the files."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ..annotations import check_format
from ..result import EvolutionarySpectrum, adopt
from . import nix, nwb
from .atomic import check_target, replacing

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


def save(result: EvolutionarySpectrum, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write a result, whole or not at all."""
    path = Path(path)
    check_format(result.annotations.get("ppmt_format_version"), "the Block")
    check_result_target(path, overwrite)
    with replacing(path, overwrite) as temporary:
        _format(path).write(result, temporary)


def load(path: str | os.PathLike[str]) -> EvolutionarySpectrum:
    """Read a result that `EvolutionarySpectrum.save` wrote to a `.nwb` or `.nix` file."""
    path = Path(path)
    module = _format(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file")
    return adopt(module.read(path), os.fspath(path))
