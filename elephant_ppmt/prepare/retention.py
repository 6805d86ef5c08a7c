"""Data retention: how much of the data was used, and what took the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing
from elephant_ppmt_adapters.time_grid import NOT_SECONDS

from .plan import Plan
from .signals import ScannedSignal
from .spikes import PlacedSpikes

_TOO_MUCH = 0.2  # of the time or the spikes, to lose without a word
_UNSHARED = "time that not all inputs hold"
_SHORT = "ends and trials shorter than a window"
_UNOBSERVED = "time outside obs_intervals"
_MISSING = "NaN samples"
_ALONE = "windows of one trial"
_WAYS_OUT = {
    _UNOBSERVED: "A window must be observed throughout: cut trials, or use a shorter window_size",
    _MISSING: "Leave it out, or use a shorter window_size",
}


class SpikeCounts(NamedTuple):
    """An ensemble's spikes: in the time asked for, in a window, and in a usable one."""

    offered: int
    binned: int
    used: int


@dataclass(frozen=True)
class Retention:
    """What became of one channel's data."""

    name: str
    seconds: float  # that were used
    lost: dict[str, float]  # seconds by cause; a window counts under the first that touches it
    spikes: SpikeCounts | None = None  # of an ensemble
    is_flat: bool = False

    @property
    def kind(self) -> str:
        """What messages call it."""
        return "ensemble" if self.spikes else "signal"

    @property
    def is_empty(self) -> bool:
        """Whether nothing is left to estimate from."""
        return not self.seconds or self.is_flat or bool(self.spikes and not self.spikes.used)


class _Loss(NamedTuple):
    what: str  # "time" or "spikes"
    cause: str  # the main one
    share: float


def retention_of(
    ensembles: dict[int, PlacedSpikes], signals: dict[int, ScannedSignal], plan: Plan
) -> dict[int, Retention]:
    """Return the data retention of each channel."""
    trials = [trial for trial, _ in plan.trials]
    causes = dict.fromkeys(cause for trial in trials for cause in trial.marks)
    unmarked = {
        cause: plan.untouched([trial.marks.get(cause) for trial in trials]) for cause in causes
    }
    retentions = {}
    for channel, spikes in ensembles.items():
        seconds, lost = _time_left(unmarked | {_UNOBSERVED: spikes.observed}, plan)
        counts = SpikeCounts(spikes.n_offered, spikes.n_binned, len(spikes.positions))
        retentions[channel] = Retention(plan.names[channel], seconds, lost, spikes=counts)
    for channel, signal in signals.items():
        seconds, lost = _time_left(unmarked | {_MISSING: signal.finite}, plan)
        retentions[channel] = Retention(plan.names[channel], seconds, lost, is_flat=signal.is_flat)
    return retentions


def check_retention(retentions: list[Retention], plan: Plan) -> list[Diagnostic]:
    """Refuse a kind of channel of which none has data; warn of others that lack much."""
    for kind in ("ensemble", "signal"):
        of_kind = [retention for retention in retentions if retention.kind == kind]
        if of_kind and all(retention.is_empty for retention in of_kind):
            state, way_out = _why_empty(of_kind[0], plan)
            others = f" So it is with {len(of_kind) - 1} more." if len(of_kind) > 1 else ""
            raise ValueError(f"{kind} {of_kind[0].name!r} {state}. {way_out}.{others}")

    empty: dict[tuple[str, str], list[str]] = {}
    losses: dict[tuple[str, str], dict[str, float]] = {}
    for retention in retentions:
        if retention.is_empty:
            state, _ = _why_empty(retention, plan)
            empty.setdefault((retention.kind, state), []).append(retention.name)
        elif loss := _loss(retention, plan):
            losses.setdefault((loss.what, loss.cause), {})[retention.name] = loss.share

    diagnostics = []
    for (kind, state), names in empty.items():
        message = f"{kind} {listing(names, len(names))} {state}, and is NaN"
        diagnostics.append(Diagnostic("channel-empty", message, names))
    for (what, cause), shares in losses.items():
        amount = f"{min(max(shares.values()), 0.999):.1%}".replace(".0%", "%")
        if len(set(shares.values())) > 1:
            amount = f"up to {amount}"
        whose = "" if len(shares) == len(retentions) else f" of {listing(shares)}"
        message = f"{amount} of the {what}{whose} was lost, mostly to {_explained(cause, plan)}"
        diagnostics.append(Diagnostic("data-lost", message, list(shares)))
    return diagnostics


def retention_annotations(
    retentions: dict[int, Retention], plan: Plan, n_ensembles: int
) -> dict[str, Any]:
    """Return the retention of the channel that has the least time, and of all ensembles."""
    least = min(
        (retention for retention in retentions.values() if not retention.is_empty),
        key=lambda retention: retention.seconds,
    )
    described: dict[str, Any] = {
        "seconds_total": plan.seconds_offered,
        "seconds_used": least.seconds,
    }
    if least.lost:
        described["lost_to"] = list(least.lost)
        described["lost_seconds"] = list(least.lost.values())
    if n_ensembles:
        counted = {
            channel: retention.spikes
            for channel, retention in retentions.items()
            if retention.spikes
        }
        counts = [counted.get(channel, SpikeCounts(0, 0, 0)) for channel in range(n_ensembles)]
        described["spikes_total"] = [count.offered for count in counts]
        described["n_spikes"] = [count.used for count in counts]
    return described


def _time_left(masks: dict[str, np.ndarray], plan: Plan) -> tuple[float, dict[str, float]]:
    """Return the seconds that the masks of segments leave, and those that each cause takes."""
    segments = np.ones(plan.grid.n_segments, dtype=bool)
    left = {_UNSHARED: sum(span.shared for span in plan.spans), _SHORT: plan.seconds(segments)}
    for cause, mask in masks.items():
        segments = segments & mask
        left[cause] = plan.seconds(segments)
    if plan.grid.evoked_removed:
        left[_ALONE] = plan.seconds(plan.grid.repeated(segments))
    seconds = [plan.seconds_offered, *left.values()]
    lost = {
        cause: round(float(length), 6)
        for cause, length in zip(left, -np.diff(seconds), strict=True)
        if length > 1e-3
    }
    return round(seconds[-1], 6), lost


def _loss(retention: Retention, plan: Plan) -> _Loss | None:
    """Return what a channel has lost too much of, if anything."""
    share = 1 - retention.seconds / plan.seconds_offered
    if share > _TOO_MUCH + 5e-4:
        return _Loss("time", max(retention.lost, key=retention.lost.__getitem__), share)
    if retention.spikes:
        offered, _, used = retention.spikes
        # Few spikes fall unevenly, so the loss must be clear of chance.
        if offered - used > _TOO_MUCH * offered + 2 * np.sqrt(_TOO_MUCH * offered):
            return _Loss(
                "spikes", _spike_cause(retention.spikes, retention.lost), 1 - used / offered
            )
    return None


def _spike_cause(spikes: SpikeCounts, lost: dict[str, float]) -> str:
    """Return the cause that took the most time, among those that can have taken most spikes."""
    are_outside = spikes.offered - spikes.binned > spikes.binned - spikes.used
    causes = [cause for cause in lost if (cause in (_UNSHARED, _SHORT)) == are_outside]
    return max(causes, key=lost.__getitem__, default=_UNSHARED if are_outside else _UNOBSERVED)


def _why_empty(retention: Retention, plan: Plan) -> tuple[str, str]:
    """Return the state of an empty channel, and the way out."""
    if retention.is_flat:
        return "is constant, so it has no spectrum", "Leave it out"
    if retention.spikes and retention.seconds and not retention.spikes.offered:
        return "has no spikes in the usable windows, nor in the time asked for", "Leave it out"
    cause = (
        _spike_cause(retention.spikes, retention.lost)
        if retention.spikes and retention.seconds
        else list(retention.lost)[-1]
    )
    if retention.spikes:
        state = f"has no spikes in the usable windows, owing to {_explained(cause, plan)}"
    else:
        state = f"has {cause} in every window that is left"
    return state, _WAYS_OUT.get(cause, "Check that, or use a shorter window_size")


def _explained(cause: str, plan: Plan) -> str:
    if cause != _UNSHARED:
        return cause
    span = max(plan.spans, key=lambda span: span.seconds_offered - span.shared)
    is_tiny = NOT_SECONDS * span.shared < span.seconds_offered
    hint = "; are some times in milliseconds or samples?" if is_tiny else ""
    return f"{cause} ({span.shortest!r} is the shortest{hint})"
