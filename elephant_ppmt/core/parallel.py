"""Run tasks on the cores, or on whichever joblib backend the caller has configured."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")
Item = TypeVar("Item")
_THREADS_FROM = 0.5  # expected seconds on one core
_PROCESSES_FROM = 30.0  # processes take a second or two to start, but share no interpreter lock
_BAR_DELAY = 1.0


@dataclass(frozen=True)
class Workers:
    """The cores for a job that is expected to take `seconds` on one of them."""

    n_jobs: int | None
    progress: bool | None
    seconds: float
    holds_lock: bool = False  # whether the work is too fine-grained to gain from threads
    threaded_inputs: bool = True  # whether the inputs bear several readers
    lean: bool = False  # whether its arrays take longer to send to a process than to work on

    def here(
        self, function: Callable[[Item], T], items: Sequence[Item], label: str = ""
    ) -> list[T]:
        """Map a function over items on this machine's threads, whatever backend is configured."""
        cores, n_jobs = joblib.cpu_count(), self.n_jobs or get_active_backend()[1]
        count = min(cores + 1 + n_jobs if n_jobs and n_jobs < 0 else n_jobs or cores, len(items))
        with ExitStack() as stack:
            results: Iterator[T] = map(function, items)
            if count > 1 and self.threaded_inputs and self.seconds >= _THREADS_FROM:
                pool = ThreadPoolExecutor(count)
                stack.callback(pool.shutdown, cancel_futures=True)
                results = pool.map(function, items)
            if not label:
                return list(results)
            return list(_counted(results, progress_bar(len(items), label, self.progress)))

    def part(self, share: float) -> Workers:
        """Return the workers for a share of the job."""
        return replace(self, seconds=share * self.seconds)

    def __call__(self, tasks: Iterable[Callable[[], T]], total: int, label: str) -> Iterator[T]:
        """Yield the tasks' results in order."""
        if not total:
            return
        with closing(self._results(tasks, total)) as results:
            yield from _counted(results, progress_bar(total, label, self.progress))

    def _results(self, tasks: Iterable[Callable[[], T]], total: int) -> Any:
        backend, configured_jobs = get_active_backend()
        on_cluster = type(backend).__name__ == "DaskDistributedBackend"
        processes = not self.lean and self.seconds >= (4.0 if self.holds_lock else _PROCESSES_FROM)
        worthwhile = processes or (self.seconds >= _THREADS_FROM and not self.holds_lock)
        n_jobs = self.n_jobs or configured_jobs or (-1 if on_cluster or worthwhile else 1)
        if not on_cluster:
            n_jobs = min(joblib.effective_n_jobs(n_jobs), total)
        if n_jobs == 1:
            return (task() for task in tasks)
        # joblib's multiprocessing backend can only return all results at once.
        streams = getattr(backend, "supports_return_generator", True)
        pool = joblib.Parallel(
            n_jobs,
            prefer="processes" if processes else "threads",
            return_as="generator" if streams else "list",
            batch_size=1,
            max_nbytes=None,
        )
        results = pool(joblib.delayed(_call)(task) for task in tasks)
        return results if streams else (result for result in results)


def _counted(results: Iterable[T], bar: Any) -> Iterator[T]:
    with bar:
        for result in results:
            bar.update()
            yield result


def progress_bar(total: int, label: str, shown: bool | None) -> Any:
    """Return a bar. By default it appears after a second, in a terminal or a notebook."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (interactive if shown is None else shown)
    return tqdm(
        total=total, desc=label, disable=hidden, delay=0 if shown else _BAR_DELAY, leave=False
    )


def single_threaded_blas() -> Any:
    """Return a context with one BLAS thread, so that results do not depend on `n_jobs`."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _call(task: Callable[[], T]) -> T:
    # Arrays travel inside the task. As arguments, Dask would keep the only copy on a worker,
    # and lose it with that worker.
    with single_threaded_blas():
        return task()
