"""The version of the saved format."""

from __future__ import annotations

from typing import Any

FORMAT_VERSION = 4


def check_format(version: Any, source: str) -> None:
    """Refuse what is not a result, or is one from a later release."""
    if version is None:
        raise ValueError(f"{source} holds no result of ppmt_evolutionary_spectrum")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade elephant-ppmt"
        )
