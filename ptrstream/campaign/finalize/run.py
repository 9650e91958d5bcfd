"""Finalize a range of a store."""

import collections
import contextlib
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ptrstream.campaign.finalize.margins import widened
from ptrstream.campaign.finalize.passes import Block, Passes
from ptrstream.campaign.finalize.settings import Settings
from ptrstream.campaign.finalize.stored import LIVE_ION_FLAGS, StoredSignals
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Method, Quality
from ptrstream.store.database import StoreError
from ptrstream.store.final_log import FinalLog
from ptrstream.store.lock import has_daemon

_VALUE_BYTES, _ROW_BYTES = 8, 300
_SHOWN_EVERY = 1_024
_WAITING_WRITES = 8

_Part = tuple[Method, Quality | None, list[tuple[Any, ...]], list[dict[str, float]]]


def finalize_store(
    path: Path,
    settings: Settings,
    period: tuple[int, int],
    say: Callable[[str], None],
    show: Callable[[float, str], None] = lambda fraction, label: None,
) -> tuple[int, int]:
    """Returns the range that was finalized, without its end. `show` is told the progress."""
    # Long writes, one straight after the other, are the fastest. They would delay a daemon's results.
    alone = not has_daemon(path)
    with (
        StoredSignals(path) as store,
        Passes(settings.config, store.file.parent, long_blocks=alone) as passes,
    ):
        if (extent := store.extent(*period)) is None:
            raise StoreError(f"{store.file.parent}: holds no results in this range")
        first_ns, last_ns = extent
        start_ns, end_ns = widened(store, settings, *extent, lambda label: show(0.0, label))
        for result_id, signals in store.signals(settings, start_ns, end_ns):
            if not first_ns <= signals.time_ns <= last_ns:
                passes.pass_by(signals)
                continue
            passes.observe(signals, result_id)
            if not passes.count % _SHOWN_EVERY:
                show(0.5 * (signals.time_ns - first_ns) / (last_ns + 1 - first_ns), "reading")
        passes.finish()
        _check_room(store.file, passes.values * _VALUE_BYTES + passes.count * _ROW_BYTES, settings, say)
        with FinalLog(path) as log:
            log.begin(settings.to_json(), first_ns, last_ns)
            try:
                _write(
                    passes,
                    store,
                    log,
                    _WAITING_WRITES if alone else 0,
                    lambda fraction: show(0.5 + 0.5 * fraction, "writing"),
                )
                log.complete()
            except Exception:
                # After an interruption the next run does this, so that Ctrl-C is quick.
                with contextlib.suppress(StoreError):
                    log.abandon()
                raise
        for line in passes.account():
            say(line)
        excluded = f", {passes.excluded} of them excluded" if passes.excluded else ""
        results = "result" if passes.count == 1 else "results"
        say(f"Finalized {passes.count} {results} from {iso_time(first_ns)} to {iso_time(last_ns)}{excluded}")
    return first_ns, last_ns + 1


def _check_room(file: Path, needed_bytes: int, settings: Settings, say: Callable[[str], None]) -> None:
    total, _, free = shutil.disk_usage(file.parent)
    if total and needed_bytes > free:
        raise StoreError(
            f"{file}: final values need {needed_bytes / 1e6:.0f} MB, and {free / 1e6:.0f} are free"
        )
    limit_gb = settings.config.store.max_size_gb
    if limit_gb and file.stat().st_size + needed_bytes > limit_gb * 1e9:
        say(
            f"{needed_bytes / 1e6:.0f} MB of final values take the store past store.max_size_gb: "
            "the daemon will delete as much of the oldest results"
        )


def _write(
    passes: Passes, store: StoredSignals, log: FinalLog, waiting: int, show: Callable[[float], None]
) -> None:
    """Converting goes on while up to `waiting` writes are under way."""
    with ThreadPoolExecutor(1) as writer:
        writes: collections.deque[Future[None]] = collections.deque()
        for block in passes.blocks():
            writes.extend(writer.submit(log.add, *part) for part in _converted(passes, block, store))
            while len(writes) > waiting:
                writes.popleft().result()
            show((block.rows[0].time_ns - passes.first_ns) / (passes.last_ns + 1 - passes.first_ns))
        for write in writes:
            write.result()


def _converted(passes: Passes, block: Block, store: StoredSignals) -> Iterator[_Part]:
    blobs, listed = store.rates([row.carried for row in block.rows]), passes.listed(block)
    block.rows = [row for row in block.rows if row.carried in blobs] or block.rows
    if not blobs:
        return
    cps, cps_err, ion_flags = (
        np.frombuffer(b"".join(blobs[row.carried][part][: 4 * listed] for row in block.rows), kind).reshape(
            len(block.rows), listed
        )
        for part, kind in enumerate(("<f4", "<f4", "<u4"))
    )
    for finals in passes.convert(block, cps, cps_err, ion_flags & ~LIVE_ION_FLAGS):
        values = (finals.compound_cps, finals.compound_cps_err, finals.ppb, finals.ppb_err)
        arrays = [*(array.astype("<f4", copy=False) for array in values), finals.ion_flags.astype("<u4")]
        rows = []
        for row, *own in zip(finals.rows, *arrays, strict=True):
            *numbers, flags = (array.tobytes() for array in own)
            state = np.fromiter(row.instrument.values(), "<f8").tobytes()
            changed = None if flags == blobs[row.carried][2] else flags
            rows.append((row.carried, row.mode, row.flags, state, *numbers, changed))
        yield finals.method, finals.quality, rows, [row.instrument for row in finals.rows]
