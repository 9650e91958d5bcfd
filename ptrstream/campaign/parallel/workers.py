"""Run one task for each of many files, on local processes or a Dask cluster, and resume after a stop."""

import collections
import contextlib
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

from ptrstream.campaign.parallel.children import ChildPool, TaskFailure, attempt
from ptrstream.campaign.parallel.work_folder import WorkFolder, discard
from ptrstream.model import ConfigError

__all__ = ["TaskFailure", "Workers", "discard", "run_in_parallel"]

_MAX_JOBS = 256


class _Runner(Protocol):
    def slots(self) -> int:
        """Return how many tasks can run at once. The number may change."""

    def run(self, task: Callable[[Any], bytes], item: object, patience_s: float) -> bytes | TaskFailure:
        """Run one task, and wait for its outcome. Several threads call this at once."""

    def close(self) -> None:
        """Stop the workers. This also ends the calls of `run` that are under way."""


class Workers:
    """The processes or the cluster, for several rounds of tasks. `say` reports long waits."""

    def __init__(
        self, jobs: int | None, scheduler: str | None, say: Callable[[str], None] = lambda _: None
    ) -> None:
        if jobs is not None and scheduler is not None:
            raise ConfigError("--jobs and --scheduler exclude each other: a cluster has its own workers")
        if jobs is not None and not 1 <= jobs <= _MAX_JOBS:
            raise ConfigError(f"--jobs {jobs}: must be from 1 to {_MAX_JOBS}")
        self._runner: _Runner
        if scheduler is None:
            self._runner = ChildPool(jobs or 1)
        else:
            from ptrstream.campaign.parallel.cluster import Cluster

            self._runner = Cluster(scheduler, say)
        self._threads = ThreadPoolExecutor(_MAX_JOBS, "parallel")
        self.resumed = 0
        """How many results were found in the work folder."""

    def close(self) -> None:
        self._runner.close()
        self._threads.shutdown(cancel_futures=True)

    def each[Item](
        self, task: Callable[[Item], bytes], items: Iterable[Item], work: Path, key: str, patience_s: float
    ) -> Generator[tuple[Item, bytes | TaskFailure]]:
        """Run one round of tasks. The arguments and results are those of `run_in_parallel`."""
        folder = WorkFolder(work, key)

        def run(item: Item, name: str) -> TaskFailure | None:
            # A result waits for its turn on disk, where it also outlives a stop.
            outcome = self._runner.run(task, item, patience_s)
            if isinstance(outcome, TaskFailure):
                return outcome
            folder.keep(name, outcome)
            return None

        def collect() -> tuple[Item, bytes | TaskFailure]:
            item, name, future = ahead.popleft()
            if future is None:
                if (kept := folder.read(name)) is not None:
                    self.resumed += 1
                    return item, kept
                future = self._threads.submit(run, item, name)
            if failure := future.result():
                return item, failure
            kept = folder.read(name)
            return item, TaskFailure(f"its result vanished from {work}") if kept is None else kept

        ahead: collections.deque[tuple[Item, str, Future[TaskFailure | None] | None]] = collections.deque()
        for item in items:
            name = folder.name(item)
            ahead.append((item, name, None if folder.has(name) else self._threads.submit(run, item, name)))
            # Twice the slots keep every worker busy while the oldest task is awaited.
            while len(ahead) > min(2 * self._runner.slots(), _MAX_JOBS):
                yield collect()
        while ahead:
            yield collect()


def run_in_parallel[Item](
    task: Callable[[Item], bytes],
    items: Iterable[Item],
    *,
    jobs: int | None,
    scheduler: str | None,
    work: Path,
    key: str,
    patience_s: float = 3600.0,
) -> Generator[tuple[Item, bytes | TaskFailure]]:
    """Yield the outcome of `task` for each item, in the items' order. A ConfigError in a task ends it all.

    `task` is a module-level function, or a `functools.partial` of one. A result is kept in `work` under
    `key`, the program, the item's repr, and the size and time of each Path in the item; call `discard` once
    the output is safe. A task is given up when it has not ended or called `heartbeat` for `patience_s`.
    With neither `jobs` nor `scheduler`, the tasks run in this process and nothing is kept.
    """
    if jobs is None and scheduler is None:
        for item in items:
            yield item, attempt(task, item)
        return
    with contextlib.closing(Workers(jobs, scheduler)) as workers:
        yield from workers.each(task, items, work, key, patience_s)
