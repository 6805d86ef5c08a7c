"""Write a file whole or not at all, and never over anything but an earlier one of its kind."""

from __future__ import annotations

import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Target:
    """A path to write, with a test of whether a file that is there may be replaced."""

    path: Path
    kind: str  # such as "a result"
    is_ours: Callable[[Path], bool]
    overwrite: bool

    def check(self) -> None:
        """Refuse a path that cannot or may not be written."""
        path = self.path
        if not path.parent.is_dir():
            raise FileNotFoundError(f"the folder {path.parent} does not exist")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder")
        if path.exists():
            self._check_existing()
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise PermissionError(f"{path} cannot be written: {error.strerror}") from None

    def _check_existing(self) -> None:
        path = self.path
        try:
            ours = path.is_file() and (not path.stat().st_size or self.is_ours(path))
        except Exception:  # whatever cannot be read cannot be vouched for
            ours = False
        if not ours:
            raise FileExistsError(
                f"{path} is not just {self.kind} of elephant-ppmt: it holds a recording or other "
                "data, is damaged or is open elsewhere. It is never overwritten; choose another "
                "path"
            )
        if not self.overwrite:
            raise FileExistsError(f"{path} exists; to replace it, set overwrite=True")

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a temporary path beside the target, and rename it once the block has succeeded."""
        self.check()
        path = self.path
        prefix = f".ppmt-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"
        temporary = path.with_name(f"{prefix}{uuid.uuid4().hex[:8]}{path.suffix.lower()}")
        try:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            self.check()
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        for stale in path.parent.glob(f"{prefix}*"):  # left by a writer that was killed
            stale.unlink(missing_ok=True)
