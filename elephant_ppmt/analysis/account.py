"""The one account of the data: how much was used, of how much, and what took the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from elephant_ppmt_adapters.arrays.binning import spikes_within
from elephant_ppmt_adapters.arrays.recording import Recording
from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from .ensembles import Ensembles
from .plan import Plan
from .signals import SignalRows

_TOO_MUCH = 0.2  # of the time or the spikes, to lose without a word
_UNSHARED, _SHORT = "time that not all inputs hold", "ends and trials shorter than a window"
_UNOBSERVED, _MISSING, _ALONE = "time outside obs_intervals", "NaN samples", "windows of one trial"
_WAYS_OUT = {
    _UNOBSERVED: "A window must be observed throughout: cut trials, or use a shorter window_size",
    _MISSING: "Leave it out, or use a shorter window_size",
}


@dataclass(frozen=True)
class _Use:
    seconds: float
    lost: dict[str, float]  # by cause; a window counts under the first that touches it


class Account:
    """Refuses what has no data left, and notes large losses."""

    def __init__(
        self, recording: Recording, plan: Plan, ensembles: Ensembles, signals: SignalRows
    ) -> None:
        self._names, self._plan, self._ensembles = recording.channel_names, plan, ensembles
        self._n_ensembles, self._flat = recording.n_ensembles, signals.flat
        place = plan.placement
        self._total = sum(max(span.offered[1] - span.offered[0], 0) for span in plan.spans)
        causes = dict.fromkeys(cause for trial, _ in place.trials for cause in trial.marks)
        marked = {
            c: place.untouched([trial.marks.get(c) for trial, _ in place.trials]) for c in causes
        }
        self._uses = {
            c: self._use(marked | {_UNOBSERVED: rows}) for c, rows in ensembles.observed.items()
        }
        self._uses |= {
            c: self._use(marked | {_MISSING: rows}) for c, rows in signals.finite.items()
        }
        self._spikes = {
            c: sum(
                spikes_within(trial, c, *span.offered)
                for trial, span in zip(recording.trials, plan.spans, strict=True)
            )
            for c in ensembles.n_spikes
        }
        self._empty = [
            c
            for c, use in self._uses.items()
            if not use.seconds or c in self._flat or ensembles.n_spikes.get(c) == 0
        ]

    def check(self, notes: list[Note]) -> None:
        """Refuse a kind of channel of which none has data; note the others that lack much."""
        for is_ensemble in (True, False):
            channels = [c for c in self._uses if (c < self._n_ensembles) == is_ensemble]
            if channels and set(channels) <= set(self._empty):
                state, way_out = self._why_empty(channels[0])
                others = f" So it is with {len(channels) - 1} more." * (len(channels) > 1)
                raise ValueError(f"{self._label(channels[:1])} {state}. {way_out}.{others}")
        reports: dict[str, list[int]] = {}
        for channel in self._empty:
            reports.setdefault(self._why_empty(channel)[0], []).append(channel)
        notes += [
            Note(
                "channel-empty",
                f"{self._label(affected, len(affected))} {state}, and is NaN",
                [self._names[c] for c in affected],
            )
            for state, affected in reports.items()
        ]
        losses: dict[tuple[str, str], dict[int, float]] = {}
        for channel in sorted(self._uses.keys() - self._empty):
            if loss := self._loss(channel):
                losses.setdefault(loss[:2], {})[channel] = loss[2]
        for (what, cause), shares in losses.items():
            who = (
                ""
                if len(shares) == len(self._uses)
                else f" of {listing(self._names[c] for c in shares)}"
            )
            amount = f"{min(max(shares.values()), 0.999):.1%}".replace(".0%", "%")
            notes.append(
                Note(
                    "data-lost",
                    f"{'up to ' * (len(set(shares.values())) > 1)}{amount} of the {what}{who} was "
                    f"lost, mostly to {self._explained(cause)}",
                    [self._names[c] for c in shares],
                )
            )

    def annotations(self) -> dict[str, Any]:
        """Return the account of the channel that has the least time, and of all ensembles."""
        use = min(
            (u for c, u in self._uses.items() if c not in self._empty), key=lambda u: u.seconds
        )
        described: dict[str, Any] = {
            "seconds_total": float(self._total),
            "seconds_used": use.seconds,
        }
        if use.lost:
            described |= {"lost_to": list(use.lost), "lost_seconds": list(use.lost.values())}
        if ensembles := range(self._n_ensembles):
            described["spikes_total"] = [self._spikes.get(c, 0) for c in ensembles]
            described["n_spikes"] = [self._ensembles.n_spikes.get(c, 0) for c in ensembles]
        return described

    def _use(self, masks: dict[str, np.ndarray]) -> _Use:
        place, rows = self._plan.placement, np.ones(len(self._plan.placement.order), dtype=bool)
        left = {
            _UNSHARED: sum(span.shared for span in self._plan.spans),
            _SHORT: place.seconds(rows),
        }
        for cause, mask in masks.items():
            left[cause] = place.seconds(rows := rows & mask)
        if self._plan.layout.evoked_removed:
            left[_ALONE] = place.seconds(place.repeated(rows))
        lost = -np.diff([self._total, *left.values()])
        kept = {
            cause: round(float(length), 6)
            for cause, length in zip(left, lost, strict=True)
            if length > 1e-3
        }
        return _Use(round(list(left.values())[-1], 6), kept)

    def _loss(self, channel: int) -> tuple[str, str, float] | None:
        """Return what a channel has lost too much of, the main cause, and the share."""
        use = self._uses[channel]
        if (share := 1 - use.seconds / self._total) > _TOO_MUCH + 5e-4:
            return "time", max(use.lost, key=use.lost.__getitem__), share
        if channel in self._spikes:
            total, used = self._spikes[channel], self._ensembles.n_spikes[channel]
            # Few spikes fall unevenly, so the loss must be clear of chance.
            if total - used > _TOO_MUCH * total + 2 * np.sqrt(_TOO_MUCH * total):
                return "spikes", self._spike_cause(channel), 1 - used / total
        return None

    def _spike_cause(self, channel: int) -> str:
        lost, binned = self._uses[channel].lost, self._ensembles.n_binned[channel]
        outside = self._spikes[channel] - binned > binned - self._ensembles.n_spikes[channel]
        causes = [cause for cause in lost if (cause in (_UNSHARED, _SHORT)) == outside]
        return max(causes, key=lost.__getitem__, default=_UNSHARED if outside else _UNOBSERVED)

    def _explained(self, cause: str) -> str:
        if cause != _UNSHARED:
            return cause
        span = min(self._plan.spans, key=lambda use: use.shared - (use.offered[1] - use.offered[0]))
        hint = "; are some times in milliseconds or samples?" * bool(
            300 * span.shared < span.offered[1] - span.offered[0]
        )
        return f"{cause} ({span.shortest!r} is the shortest{hint})"

    def _why_empty(self, channel: int) -> tuple[str, str]:
        use, is_ensemble = self._uses[channel], channel < self._n_ensembles
        if channel in self._flat:
            return "is constant, so it has no spectrum", "Leave it out"
        if is_ensemble and use.seconds and not self._spikes[channel]:
            return "has no spikes in the usable windows, nor in the time asked for", "Leave it out"
        cause = self._spike_cause(channel) if use.seconds else list(use.lost)[-1]
        state = (
            f"has no spikes in the usable windows, owing to {self._explained(cause)}"
            if is_ensemble
            else f"has {cause} in every window that is left"
        )
        return state, _WAYS_OUT.get(cause, "Check that, or use a shorter window_size")

    def _label(self, channels: list[int], most: int = 8) -> str:
        kind = "ensemble" if channels[0] < self._n_ensembles else "signal"
        return f"{kind} {listing((self._names[c] for c in channels), most)}"
