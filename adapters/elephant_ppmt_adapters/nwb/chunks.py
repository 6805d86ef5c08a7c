"""Read the columns of a stored array so that each of its chunks is decompressed once."""

from __future__ import annotations

from typing import Any

import numpy as np

_HELD_VALUES = 1 << 25  # of columns that lie in different chunks, to hold at a time
_ENOUGH_COLUMNS = 32  # for arithmetic on them to be quick


def chunk_shape(data: Any) -> tuple[int, int]:
    """Return the rows and columns of a chunk. Without chunks, any row can be read alone."""
    height, width = (*(getattr(data, "chunks", None) or (1, *data.shape[1:])), 1)[:2]
    return min(height, data.shape[0]), width


def column_groups(data: Any, columns: list[int]) -> list[np.ndarray]:
    """Return the places in `columns` that are best read together. No two groups share a chunk."""
    height, width = chunk_shape(data)
    order = np.argsort(columns)
    chunks = np.unique(np.asarray(columns)[order] // width, return_inverse=True)[1]
    together = max(min(_HELD_VALUES // height, _ENOUGH_COLUMNS) // width, 1)
    return np.split(order, 1 + np.flatnonzero(np.diff(chunks // together)))


class ChunkedColumns:
    """Some sorted columns of an array. The chunks of the last request are kept for the next."""

    def __init__(self, data: Any, columns: np.ndarray, name: str) -> None:
        self._data, self._name, self.n_columns = data, name, len(columns)
        self._height, width = chunk_shape(data)
        self._by_chunk = np.split(columns, 1 + np.flatnonzero(np.diff(columns // width)))
        self._blocks: list[tuple[int, np.ndarray]] = []  # consecutive, each with its first row

    def read(self, low: int, high: int) -> np.ndarray:
        """Return some rows as they are stored, as (row, column). They must not be changed."""
        blocks = [(first, rows) for first, rows in self._blocks if first + len(rows) > low]
        self._blocks = blocks if blocks and blocks[0][0] <= low else []
        del blocks
        end = low // self._height * self._height
        if self._blocks:
            end = self._blocks[-1][0] + len(self._blocks[-1][1])
        if end < high:
            stop = min(-(-high // self._height) * self._height, self._data.shape[0])
            self._blocks.append((end, self._stored(slice(end, stop))))
        parts = [
            rows[max(low - first, 0) : high - first] for first, rows in self._blocks if first < high
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _stored(self, rows: slice) -> np.ndarray:
        if len(self._by_chunk) == 1:
            return self._of_one_chunk(rows, self._by_chunk[0])
        block = np.empty((rows.stop - rows.start, self.n_columns), self._data.dtype, order="F")
        filled = 0
        for columns in self._by_chunk:
            block[:, filled : filled + len(columns)] = self._of_one_chunk(rows, columns)
            filled += len(columns)
        return block

    def _of_one_chunk(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        low, high = int(columns[0]), int(columns[-1]) + 1
        try:
            block = self._data[rows, low:high] if len(self._data.shape) == 2 else self._data[rows]
        except OSError as error:
            raise ValueError(f"the data of {self._name} cannot be read: {error}") from None
        block = np.reshape(block, (len(block), -1))
        return block if high - low == len(columns) else block.take(columns - low, axis=1)
