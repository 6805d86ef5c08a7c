"""Write a file whole or not at all."""

from __future__ import annotations

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot or may not be written."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; to replace it, set overwrite=True (--overwrite)")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it once the block has succeeded."""
    check_target(path, overwrite)
    prefix = f".ppmt-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex[:8]}{path.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        check_target(path, overwrite)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    for stale in path.parent.glob(f"{prefix}*"):  # left by a writer that was killed
        stale.unlink(missing_ok=True)
