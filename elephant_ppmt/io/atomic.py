"""Write a file whole or not at all, also on a full disk, and never over a file of another kind."""

from __future__ import annotations

import errno
import hashlib
import io
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_NO_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT
_ABANDONED_SECONDS = 24 * 3600
_SLAB = 1 << 22  # bytes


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
            # On Windows, tempfile tries name after name in a folder that cannot be written.
            probe = path.with_name(f".{uuid.uuid4().hex}")
            probe.open("xb").close()
            probe.unlink()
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
        prefix = f".ppmt-{digest(path.name)}-"
        writer = f"{digest(socket.gethostname())}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        temporary = path.with_name(f"{prefix}{writer}{path.suffix.lower()}")
        try:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            self.check()
            temporary.replace(path)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise OSError(f"{path} cannot be written: {os.strerror(error.errno)}") from None
        finally:
            temporary.unlink(missing_ok=True)
        for other in path.parent.glob(f"{prefix}*"):
            with suppress(OSError):  # its writer may have ended meanwhile
                if _is_abandoned(other, other.name.removeprefix(prefix)):
                    other.unlink()


def digest(text: str, length: int = 12) -> str:
    """Return a short name for a text."""
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:length]


def _is_abandoned(temporary: Path, writer: str) -> bool:
    """Tell whether a temporary file's writer was killed. On another machine, only its age tells."""
    machine, process, *_ = *writer.split("-"), ""
    if os.name == "posix" and machine == digest(socket.gethostname()) and process.isdigit():
        try:
            os.kill(int(process), 0)  # only asks whether it runs
        except ProcessLookupError:
            return True
    return time.time() - temporary.stat().st_mtime > _ABANDONED_SECONDS


class _Forgiving(io.FileIO):
    """A file that keeps its first failure for later, and from then on writes to memory.

    HDF5 reads back some of what it has written, and crashes if that is not there.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # each with its place

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if len(rest):
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(len(rest), io.SEEK_CUR)
        return size

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for index, data in self._unwritten:
            low, high = max(index, start), min(index + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - index : high - index]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


@contextmanager
def failing_late(path: Path) -> Iterator[io.FileIO]:
    """Yield a new file for h5py. A failure to write is raised once h5py has closed it."""
    with _Forgiving(path) as file:
        try:
            yield file
        finally:
            if file.failure:
                raise file.failure from None


def check_room(path: Path, size: int) -> None:
    """Try whether a file of some bytes fits, for a library that opens the path itself."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.writelines(bytes(_SLAB) for _ in range(0, size, _SLAB))
    path.unlink()
