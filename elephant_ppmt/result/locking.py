"""The question of `EvolutionarySpectrum.phase_locking`: spikes against a signal's phase."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.spike_phases import SpikePhases
from ..inference.locking import Locking
from ..multitaper.blocks import FEWEST_BLOCKS, blocks_of
from ..multitaper.layout import Pair
from .comparable import matched_pairs
from .contents import moments_of, source_of
from .doubts import signal_notes
from .questions import Answer, Compared, Part, Question, joined, with_limits
from .subjects import subjects_of
from .tables import asked_pairs, counts_of

if TYPE_CHECKING:
    from .evolutionary import EvolutionarySpectrum

_RINGING = 2.0  # over the band's width in hertz: the seconds that the filter needs to settle


class LockingQuestion(Question):
    """A question whose subjects are pairs of spikes and a signal."""

    def __init__(
        self,
        result: EvolutionarySpectrum,
        low: Any,
        high: Any,
        pairs: Any,
        level: float,
        per_unit: bool = False,
    ) -> None:
        super().__init__(result, low, high, level)
        self.pairs, whole = _asked(result, pairs), source_of(result, "phase_locking")
        _check_filterable(result, self.edges, whole.layout.bin_size)
        self._subjects = subjects_of(result, self.pairs, per_unit)
        self._source = self._subjects.windows or whole
        # The last signal stays filtered, as a histogram asks for both its table and its phases.
        self._phases_of = lru_cache(1)(partial(SpikePhases, self._source.data, edges=self.edges))
        self.names = self._subjects.names
        names = result.channel_names
        self.notes += signal_notes(moments_of(result).pools, self.pairs, self.edges, names)

    def put_to(self, second: EvolutionarySpectrum) -> LockingQuestion:
        """Return the same question for another result."""
        pairs = matched_pairs(self.result, second, self.pairs)
        return LockingQuestion(second, *self.band, pairs, self.level)

    @cached_property
    def whole(self) -> Answer:
        """The answer of all rows."""
        return joined((part.positions, part.answer(part.rows)) for part in self.parts())

    def parts(self) -> Iterator[Part]:
        """Yield the pairs by their signal and their rows. One signal is filtered at a time."""
        place = {(min(pair), max(pair)): n for n, pair in enumerate(self._subjects.pairs)}
        by_signal: dict[int, list[Pair]] = {}
        for pair in place:
            by_signal.setdefault(pair[1], []).append(pair)
        for signal, pairs in by_signal.items():
            phases = self._phases_of(signal)
            self._note_short_stretches(phases)
            for batch in self._source.batches(pairs):
                positions = [place[pair] for pair in batch.pairs]
                yield Part(positions, batch.rows, partial(self._answer, phases, positions))

    def phases(self) -> np.ndarray:
        """Return the signal's phase at each spike of the one pair."""
        (batch,) = self._source.batches(self.pairs)
        ((ensemble, signal),) = batch.pairs
        return self._phases_of(signal).phases(ensemble, batch.rows)

    def _answer(self, phases: SpikePhases, positions: list[int], rows: np.ndarray) -> Answer:
        pairs = [self._subjects.pairs[position] for position in positions]
        blocks = blocks_of(self._source.layout, rows)
        if rows.any() and not blocks.any():
            self.notes.append(
                Note(
                    "too-few-windows",
                    f"with fewer than {FEWEST_BLOCKS} windows there are no blocks, and so no p",
                )
            )
        vectors, counts = phases.sums([min(pair) for pair in pairs], rows, blocks)
        is_turned = np.array([i > j for i, j in pairs])
        locking = Locking(np.where(is_turned, vectors.conj(), vectors), counts)

        n_spikes, level = locking.n_spikes, self.level
        ensembles = self._source.data.ensembles
        n_units = np.array([len(ensembles[min(pair)].sizes) for pair in pairs])
        n_rows = np.full(len(pairs), rows.sum())
        seconds = counts_of(self.result, n_units, n_rows, n_spikes[:, 0])["seconds"]
        columns = {"seconds": seconds, "n_units": n_units, "n_spikes": n_spikes[:, 0].astype(int)}
        intervals = {
            "plv": locking.plv_interval(level),
            "ppc": locking.ppc_interval(level),
            "phase": locking.phase_interval(level),
        }
        columns |= with_limits(intervals, n_spikes > 1)
        columns["rayleigh_p"] = np.where(n_spikes > 1, locking.rayleigh_p, np.nan)[:, 0]
        columns["p"] = locking.p[:, 0]
        compared = {
            "ppc": Compared(locking.between_blocks, n_spikes, locking.chance),
            "phase": Compared(locking.phase, n_spikes * locking.has_phase(0.95)),
        }
        return Answer(columns, compared)

    def _note_short_stretches(self, phases: SpikePhases) -> None:
        lengths = np.diff(phases.stretches)[:, 0] * self._source.layout.bin_size
        needed = _RINGING / (self.edges[1] - self.edges[0])
        if lengths[lengths < 2 * needed].sum() > lengths.sum() / 2:
            self.notes.append(
                Note(
                    "filter-unsettled",
                    f"the filter takes about {needed:.3g} s to settle, and most of the signal is "
                    "in stretches under twice as long, so its phase is rough; widen the band",
                )
            )


def _asked(result: EvolutionarySpectrum, pairs: Any) -> list[Pair]:
    """Return the pairs that `pairs` names, or all of spikes and a signal."""
    first_signal, names = result.annotations["n_ensembles"], result.channel_names
    asked = asked_pairs(result, pairs)
    mixed = [pair for pair in asked if min(pair) < first_signal <= max(pair)]
    if not mixed or (pairs is not None and len(mixed) < len(asked)):
        others = [(names[i], names[j]) for i, j in asked if (i, j) not in mixed]
        raise ValueError(f"phase locking needs spikes and a signal, unlike {listing(others, 4)}")
    if len({frozenset(pair) for pair in mixed}) < len(mixed):
        raise ValueError("pairs holds a pair both ways round; give it once")
    return mixed


def _check_filterable(
    result: EvolutionarySpectrum, edges: tuple[float, float], bin_size: float
) -> None:
    for option in ("pool_trials", "subtract_evoked"):
        if result.annotations.get(option):
            raise ValueError(
                f"phase locking takes each spike as it is, so it cannot follow {option}; analyse "
                "the trials without it"
            )
    if not 0 < edges[0] < edges[1] < 0.5 / bin_size:
        raise ValueError(
            f"a band-pass filter needs a band above 0 and under {0.5 / bin_size:g} Hz; got "
            f"{edges[0]:g} to {edges[1]:g} Hz"
        )
