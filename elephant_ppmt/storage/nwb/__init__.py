"""Results as NWB files of plain tables, which describe themselves without this package."""

from .reading import annotations_of, holds_only_a_result, read
from .writing import write

__all__ = ["annotations_of", "holds_only_a_result", "read", "write"]
