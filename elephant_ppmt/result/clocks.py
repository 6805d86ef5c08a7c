"""Where a result's segments lie in time: on its own clock, and on that of the recording."""

from __future__ import annotations

import datetime
import json
from functools import cached_property
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, span_text
from elephant_ppmt_adapters.physical_units import seconds
from elephant_ppmt_adapters.recording import (
    CLOCK_ANNOTATION,
    EVENT_ANNOTATION,
    RECORDING_CLOCK,
    TRIAL_CLOCK,
)

from ..core.windows import WindowGrid


class SegmentTimes:
    """The start of each segment, and the trials that the segments are from."""

    def __init__(self, result: neo.Block, grid: WindowGrid) -> None:
        self._result, self.grid, self.length = result, grid, grid.window_size
        self.step = grid.step_size
        first = seconds(result.annotations["t_start"], "t_start")
        self.starts = first + grid.segment_window * self.step
        self.trials = json.loads(result.annotations.get("trial_table", "[]"))

    def starts_for(
        self, item: Any, name: str, span: tuple[float, float], diagnostics: list[Diagnostic]
    ) -> np.ndarray:
        """Return the segments' starts on the clock of a series or an Epoch, which covers a span."""
        in_trials, in_recording = self._in_trials, self._in_recording
        clock = _declared_clock(item) or self._fitting_clock(name, span, diagnostics)
        if clock == TRIAL_CLOCK:
            return in_trials
        if in_recording is None:
            raise ValueError(
                f"by: {name!r} runs from {span_text(*span)} of the recording, but the trials are "
                f"overlaid from {span_text(*self.span(in_trials))}, and are pooled or have no "
                "known times in the recording; cut them with cut_trials and keep them apart, or "
                "group by one of their annotations"
            )
        return in_recording - self._shift(item, name, diagnostics)

    def span(self, starts: np.ndarray) -> tuple[float, float]:
        """Return the time from the first to the last of some segments."""
        return float(starts.min()), float(starts.max() + self.length)

    @cached_property
    def _in_trials(self) -> np.ndarray:
        """Each segment's start on the clock that its trial had."""
        trial, window = self.grid.segment_trial, self.grid.segment_window
        if trial is None or not self.trials:
            return self.starts
        first_windows = window[np.unique(trial, return_index=True)[1]]
        since = (window - first_windows[trial]) * self.step
        return np.array([row["start"] for row in self.trials])[trial] + since

    @cached_property
    def _in_recording(self) -> np.ndarray | None:
        """Each segment's start on the recording's clock; None if that is unknown."""
        annotations, trial = self._result.annotations, self.grid.segment_trial
        if trial is None:
            is_pooled = annotations["n_trials"] > 1
            return None if is_pooled else self.starts + annotations.get(EVENT_ANNOTATION, 0.0)
        starts = self._in_trials
        zeros = np.array([row["labels"].get(EVENT_ANNOTATION, 0.0) for row in self.trials])
        if zeros.any():
            return np.asarray(starts + zeros[trial])
        is_overlaid = np.ptp(self.span(starts)) < 0.75 * len(starts) * self.step
        return None if is_overlaid else starts

    def _fitting_clock(
        self, name: str, span: tuple[float, float], diagnostics: list[Diagnostic]
    ) -> str:
        """Return the clock of what does not say its own: the recording's, unless it cannot be."""
        in_trials, in_recording = self._in_trials, self._in_recording
        low, high = self.span(in_trials)
        if span[0] < 2 * low - high or span[1] > 2 * high - low:
            return RECORDING_CLOCK
        if in_recording is None:
            return TRIAL_CLOCK
        if np.array_equal(in_trials, in_recording):
            return RECORDING_CLOCK
        as_trial, as_recording = (
            np.count_nonzero((starts < span[1]) & (starts + self.length > span[0]))
            for starts in (in_trials, in_recording)
        )
        clock = TRIAL_CLOCK if 2 * as_recording <= as_trial else RECORDING_CLOCK
        fits_a_trial = low - self.length <= span[0] and span[1] <= high + self.length
        is_clear = len(self.trials) > 2 if clock == TRIAL_CLOCK else not fits_a_trial
        if not is_clear:
            diagnostics.append(
                Diagnostic(
                    "clock-assumed",
                    f"{name!r} runs from {span_text(*span)}, which was taken to be on the "
                    f"{clock}'s clock. The trials run from {span_text(low, high)} around their "
                    f"event, and from {span_text(*self.span(in_recording))} of the recording; say "
                    "which with annotate(clock='trial') or annotate(clock='recording')",
                )
            )
        return clock

    def _shift(self, item: Any, name: str, diagnostics: list[Diagnostic]) -> float:
        """Return the seconds that bring the times of another file onto the recording's clock."""
        sessions = item.annotations.get("session_id"), self._result.annotations.get("session_id")
        if all(sessions) and sessions[0] != sessions[1]:
            diagnostics.append(
                Diagnostic(
                    "other-session",
                    f"{name!r} is of the session {sessions[0]!r}, and the recording of "
                    f"{sessions[1]!r}",
                )
            )
        ours, theirs = self._result.rec_datetime, item.annotations.get("reference_time")
        if theirs is None or ours is None or ours.tzinfo is None:
            return 0.0
        shift = (datetime.datetime.fromisoformat(theirs) - ours).total_seconds()
        if shift:
            diagnostics.append(
                Diagnostic(
                    "clock-shifted",
                    f"{name!r} was shifted by {shift:.12g} s, as its file's reference time is "
                    f"{theirs} and the recording's {ours.isoformat()}; if both count from the same "
                    "moment, delete its annotation 'reference_time'",
                )
            )
        return shift


def _declared_clock(item: Any) -> str | None:
    """Return the clock that a series or an Epoch says it is on, or that its Segment is on."""
    if (clock := item.annotations.get(CLOCK_ANNOTATION)) in (RECORDING_CLOCK, TRIAL_CLOCK):
        return str(clock)
    if item.segment is not None and EVENT_ANNOTATION in item.segment.annotations:
        return TRIAL_CLOCK
    return None
