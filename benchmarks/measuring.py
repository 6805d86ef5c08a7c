"""Measure the time and memory of some work, in a fresh process."""

from __future__ import annotations

import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

Work = Callable[[], Any]


@dataclass(frozen=True)
class Cost:
    """Seconds, with those of all workers in the CPU times, and gigabytes."""

    wall: float
    user: float
    system: float
    peak: float
    added: float  # at the peak, beyond the input
    kept: float  # of that, in the result

    def __str__(self) -> str:
        return (
            f"wall {self.wall:.2f} s, user {self.user:.2f} s, system {self.system:.2f} s; peak "
            f"{self.peak:.2f} GB, {self.added:.2f} beyond the input, {self.kept:.2f} in the result"
        )

    def over(self, other: Cost) -> str:
        """Return the ratios of the times to another's."""
        cpu = (self.user + self.system) / (other.user + other.system)
        wall, user = self.wall / other.wall, self.user / other.user
        return f"ratios: wall {wall:.2f}, user {user:.2f}, all CPU {cpu:.2f}"


def _resident() -> float:
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        try:
            total += process.memory_info().rss
        except psutil.NoSuchProcess:
            continue
    return total / 1e9


def _measure(prepare: Callable[..., Work], *args: Any) -> Cost:
    warnings.simplefilter("ignore")
    work, done = prepare(*args), threading.Event()
    samples = [_resident()]

    def watch() -> None:
        while not done.wait(0.1):
            samples.append(_resident())

    threading.Thread(target=watch, daemon=True).start()
    start = np.array(os.times())
    result = work()
    wall = os.times().elapsed - start[4]
    done.set()
    peak = max(*samples, _resident())
    _stop_workers()  # their times count once they have ended
    used = np.array(os.times()) - start
    kept = sum(item.nbytes for item in getattr(result, "data_children_recur", ())) / 1e9
    return Cost(wall, used[0] + used[2], used[1] + used[3], peak, peak - samples[0], kept)


def _stop_workers() -> None:
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown()


def measure(prepare: Callable[..., Work], *args: Any) -> Cost:
    """Return the cost of the work that `prepare(*args)` returns, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, *args).result()
