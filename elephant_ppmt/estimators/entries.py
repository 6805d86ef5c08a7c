"""Where the sums of a batch's channels and pairs lie in its arrays.

An *entry* is a channel as one estimate needs it. A population has one for its own power, and one
for each signal that leads its weights. Any other channel has one entry for all its uses.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..multitaper.evidence import Profile
from .batches import Batch
from .sources import Leader, Source


@dataclass(frozen=True)
class Entries:
    """The entries of a batch. Those of the channels' own power come first."""

    profiles: Profile  # (entry, frequency)
    of_channel: dict[int, list[int]]  # each channel's entries
    in_source: dict[int, list[int]]  # and the place of each among those that its source makes
    ends: np.ndarray  # (pair, 2): the entry of each channel of each pair
    summed: dict[int, int]  # where each population's summed spikes lie, after all entries
    summed_ends: np.ndarray  # `ends`, with those in the place of the populations' entries

    def __len__(self) -> int:
        return len(self.profiles.floor)


def entries_of(batch: Batch, sources: dict[int, Source]) -> Entries:
    """Return the entries that a batch needs."""

    def with_partner(channel: int, partner: int) -> tuple[int, Leader]:
        return channel, partner if partner in sources[channel].profiles else None

    # A population's own power has an entry apart, as its turning may be undone after summing.
    alone = [(c, c if sources[c].is_weighted else None) for c in batch.channels]
    paired = [end for i, j in batch.pairs for end in (with_partner(i, j), with_partner(j, i))]
    numbers = {key: number for number, key in enumerate(dict.fromkeys([*alone, *paired]))}
    ends = np.array([numbers[end] for end in paired], dtype=int).reshape(-1, 2)

    of_channel: dict[int, list[int]] = {channel: [] for channel in sources}
    in_source: dict[int, list[int]] = {channel: [] for channel in sources}
    profiles = []
    for (channel, leader), number in numbers.items():
        made = sources[channel].profiles
        leader = None if leader == channel else leader
        of_channel[channel].append(number)
        in_source[channel].append(list(made).index(leader))
        profiles.append(made[leader])

    weighted = [channel for channel, source in sources.items() if source.is_weighted]
    summed = {channel: len(numbers) + place for place, channel in enumerate(weighted)}
    as_summed = np.array([summed.get(channel, number) for (channel, _), number in numbers.items()])
    return Entries(Profile.stack(profiles), of_channel, in_source, ends, summed, as_summed[ends])
