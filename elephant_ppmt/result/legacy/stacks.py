"""What the stacked signals of formats 2 and 3 have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...multitaper.evidence import Profile
from ...multitaper.layout import Pair


def members(profiles: Any) -> tuple[list[int], list[Pair]]:
    """Return the channels and the pairs along the stacks, which the signal of profiles lists."""
    channels, pairs = (str(profiles.annotations[key]).split() for key in ("channels", "pairs"))
    ends = [pair.split(":") for pair in pairs if ":" in pair]
    return [int(channel) for channel in channels], [(int(i), int(j)) for i, j in ends]


def ends_of(channels: list[int], pairs: Sequence[Pair]) -> np.ndarray:
    """Return where the pairs' channels lie in a sorted list, shape (pair, 2)."""
    return np.searchsorted(channels, np.reshape(pairs, (-1, 2)))


def of_entries(profiles: Profile, ends: np.ndarray, entries: np.ndarray) -> Profile:
    """Return a profile for each entry, which is its channel's. The channels' own come first."""
    owners = np.arange(max(len(profiles.floor), entries.max(initial=0) + 1))
    owners[entries] = ends
    return Profile(*(values[owners] for values in profiles))
