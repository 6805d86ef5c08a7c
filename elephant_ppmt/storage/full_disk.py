"""Keep a full disk from HDF5, which cannot close a file after a failed write, and may crash."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_SLAB = 1 << 22  # bytes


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
        for place, data in self._unwritten:
            low, high = max(place, start), min(place + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - place : high - place]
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
