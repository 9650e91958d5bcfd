"""Run tasks on a Dask cluster. Each worker uses child processes, so a bad file cannot crash it."""

import contextlib
import functools
import logging
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

from ptrstream._support.program_digest import program_digest
from ptrstream.campaign.parallel.children import ChildPool, TaskFailure, one_line
from ptrstream.formats.output.plain_text import how_to_install
from ptrstream.model import ConfigError, InputError

_CONNECT_S = 10.0
_POLL_S = 1.0
_WORKERLESS_S = 15.0
# Dask's own threads limit how many tasks a worker runs. The children end with their worker.
_CHILDREN = ChildPool(1024)


class Cluster:
    """Runs tasks through the Dask scheduler at `address`. `say` reports a long wait for workers."""

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise ConfigError(f"--scheduler needs Dask: {how_to_install('dask')}") from None
        self._address = address
        self._say = say
        self._killed = distributed.KilledWorker
        self._closed = False
        self._lock = threading.Lock()
        self._slots, self._polled_s, self._had_workers_s = 0, 0.0, time.monotonic()
        # Dask logs tracebacks for what is reported here in one line.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL + 1)
        try:
            if not address.strip() or not distributed.comm.get_address_host_port(address)[1]:
                raise ValueError
        except ValueError, NotImplementedError:
            raise ConfigError(f"--scheduler {address}: is not an address like tcp://HOST:8786") from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except OSError:
            raise InputError(f"{address}: no Dask scheduler answers there") from None
        except Exception as error:
            raise InputError(f"{address}: cannot use this Dask scheduler: {one_line(error)}") from None

    def slots(self) -> int:
        """Return how many tasks can run at once. Workers may come and go, as under a batch queue."""
        with self._lock:
            now = time.monotonic()
            if now - self._polled_s > _POLL_S:
                self._polled_s = now
                # A scheduler that is gone shows in the tasks.
                with contextlib.suppress(Exception):
                    self._slots = sum(self._client.nthreads().values())
                if self._slots:
                    self._had_workers_s = now
                elif now - self._had_workers_s > _WORKERLESS_S:
                    self._had_workers_s = float("inf")
                    self._say(f"{self._address}: the cluster has no workers; waiting for some")
            return max(self._slots, 1)

    def run(self, task: Callable[[Any], bytes], item: object, patience_s: float) -> bytes | TaskFailure:
        # In a partial, Dask does not take the item's tuples for tasks of its own.
        call = functools.partial(_on_worker, program_digest(), task, item, patience_s)
        try:
            future = self._client.submit(call, key=f"ptrstream-{uuid.uuid4().hex}")
            while not (future.done() or self._closed):
                with contextlib.suppress(TimeoutError):
                    future.exception(timeout=_POLL_S)
                self.slots()
            outcome: bytes | TaskFailure = future.result()
            future.release()
        except self._killed:
            return TaskFailure("every worker that tried it died")
        except InputError:
            raise
        except Exception as error:
            lost = self._client.status != "running" or "Cancelled" in type(error).__name__
            cause = "the scheduler was lost" if lost else f"the cluster failed ({one_line(error)})"
            raise InputError(f"{self._address}: {cause}; the same command resumes") from None
        return outcome

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(Exception):
            self._client.close(timeout=_CONNECT_S)


def _on_worker(
    digest: str, task: Callable[[Any], bytes], item: object, patience_s: float
) -> bytes | TaskFailure:
    if digest != program_digest():
        raise ConfigError("a Dask worker has another version of ptrstream; install the same one everywhere")
    return _CHILDREN.run(task, item, patience_s)
