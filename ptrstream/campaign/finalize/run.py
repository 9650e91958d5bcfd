"""Compute the final values for a range of a store, and write them to it."""

import collections
import contextlib
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ptrstream.campaign.finalize.margins import range_to_read
from ptrstream.campaign.finalize.reprocessor import Reprocessor, RowBlock
from ptrstream.campaign.finalize.settings import FinalizeSettings
from ptrstream.campaign.finalize.stored_signals import LIVE_ION_FLAGS, StoredSignalReader
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Method, Quality
from ptrstream.store.database import StoreError
from ptrstream.store.final.input import unpack_rates
from ptrstream.store.final.writer import FinalWriter
from ptrstream.store.lock import has_daemon

# The room that final values take in the store.
_VALUE_BYTES, _ROW_BYTES = 8, 300
_SHOWN_EVERY = 1_024
_WAITING_WRITES = 8

_WriteArguments = tuple[Method, Quality | None, list[tuple[Any, ...]], list[dict[str, float]]]


def finalize_store(
    path: Path,
    settings: FinalizeSettings,
    period: tuple[int, int],
    say: Callable[[str], None],
    show: Callable[[float, str], None] = lambda fraction, label: None,
) -> tuple[int, int]:
    """Finalize the results in `period`, and return the range that they cover. Ranges leave out their end.

    `say` gets the messages for the user, and `show` the progress from 0 to 1 with a label.
    """
    # Long writes, one straight after the other, are the fastest. They would delay a daemon's results.
    alone = not has_daemon(path)
    with (
        StoredSignalReader(path) as store,
        Reprocessor(settings.config, store.file.parent, long_blocks=alone) as reprocessor,
    ):
        if (extent := store.extent(*period)) is None:
            raise StoreError(f"{store.file.parent}: holds no results in this range")
        first_ns, last_ns = extent
        start_ns, end_ns = range_to_read(store, settings, *extent, lambda label: show(0.0, label))
        for result_id, signals in store.signals(settings, start_ns, end_ns):
            if not first_ns <= signals.time_ns <= last_ns:
                reprocessor.add_outside_range(signals)
                continue
            reprocessor.add(signals, result_id)
            if not reprocessor.count % _SHOWN_EVERY:
                show(0.5 * (signals.time_ns - first_ns) / (last_ns + 1 - first_ns), "reading")
        reprocessor.finish()
        _check_room(
            store.file, reprocessor.values * _VALUE_BYTES + reprocessor.count * _ROW_BYTES, settings, say
        )
        with FinalWriter(path) as log:
            log.begin(settings.to_json(), first_ns, last_ns)
            try:
                _write(
                    reprocessor,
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
        for line in reprocessor.summary():
            say(line)
        excluded = f", {reprocessor.excluded} of them excluded" if reprocessor.excluded else ""
        results = "result" if reprocessor.count == 1 else "results"
        say(
            f"Finalized {reprocessor.count} {results} from {iso_time(first_ns)} "
            f"to {iso_time(last_ns)}{excluded}"
        )
    return first_ns, last_ns + 1


def _check_room(
    file: Path, needed_bytes: int, settings: FinalizeSettings, say: Callable[[str], None]
) -> None:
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
    reprocessor: Reprocessor,
    store: StoredSignalReader,
    log: FinalWriter,
    most_waiting: int,
    show: Callable[[float], None],
) -> None:
    """Convert and write all blocks. Converting goes on while up to `most_waiting` writes are under way."""
    with ThreadPoolExecutor(1) as writer:
        writes: collections.deque[Future[None]] = collections.deque()
        for block in reprocessor.blocks():
            writes.extend(writer.submit(log.add, *part) for part in _convert_block(reprocessor, block, store))
            while len(writes) > most_waiting:
                writes.popleft().result()
            show(
                (block.rows[0].time_ns - reprocessor.first_ns)
                / (reprocessor.last_ns + 1 - reprocessor.first_ns)
            )
        for write in writes:
            write.result()


def _convert_block(
    reprocessor: Reprocessor, block: RowBlock, store: StoredSignalReader
) -> Iterator[_WriteArguments]:
    """Yield the arguments of `FinalWriter.add` for a block. Each row's payload is the id of its result."""
    # Retention may have deleted some results since the first pass.
    if not (rates := store.rates([row.payload for row in block.rows])):
        return
    block.rows = [row for row in block.rows if row.payload in rates]
    cps, cps_err, ion_flags = unpack_rates(
        [rates[row.payload] for row in block.rows], reprocessor.listed(block)
    )
    for finals in reprocessor.convert(block, cps, cps_err, ion_flags & ~LIVE_ION_FLAGS):
        values = (finals.compound_cps, finals.compound_cps_err, finals.ppb, finals.ppb_err)
        arrays = [*(array.astype("<f4", copy=False) for array in values), finals.ion_flags.astype("<u4")]
        rows = []
        for row, *own in zip(finals.rows, *arrays, strict=True):
            *numbers, flags = (array.tobytes() for array in own)
            state = np.fromiter(row.instrument.values(), "<f8").tobytes()
            changed_flags = None if flags == rates[row.payload].ion_flags else flags
            rows.append((row.payload, row.mode, row.flags, state, *numbers, changed_flags))
        yield finals.method, finals.quality, rows, [row.instrument for row in finals.rows]
