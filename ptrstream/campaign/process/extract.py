"""Extract a file's spectra, while another core searches them for unlisted ions."""

import dataclasses
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from typing import NamedTuple

from ptrstream._support.threads import MIN_THREADED_BYTES, worker_threads
from ptrstream.campaign.process.log import failure_cause
from ptrstream.extract.stage import Extracted, ExtractStage
from ptrstream.extract.unlisted.task import SearchTask
from ptrstream.formats.spectrum_file import DamagedSpectrum
from ptrstream.model import InputError, Signals, Spectrum

# Search tasks go to the other core in groups, because most of them take no time.
_GROUP_SPECTRA = 16
# The other core also decompresses spectra. While it is busy, the next group may grow to these limits.
_MAX_GROUP_SPECTRA = 256
_MAX_GROUP_BYTES = 40 * 2**20


class _AwaitingSearch(NamedTuple):
    seq: int
    outcome: Signals | str
    task: SearchTask | None = None


def extract_all(stage: ExtractStage, spectra: Iterable[Spectrum | DamagedSpectrum]) -> Iterator[Extracted]:
    """Yield the outcome of each spectrum in order, with the same events as on a single thread."""
    group: list[_AwaitingSearch] = []
    running: Future[list[Extracted]] | None = None
    held_bytes = 0
    try:
        for spectrum in spectra:
            if item := _extract(stage, spectrum):
                group.append(item)
                held_bytes += item.task.held_bytes if item.task else 0
            limit = _MAX_GROUP_SPECTRA if running and not running.done() else _GROUP_SPECTRA
            if len(group) >= limit or held_bytes >= _MAX_GROUP_BYTES:
                done, running = running.result() if running else [], None
                if any(item.task for item in group):
                    running = worker_threads().submit(_search, group)
                else:
                    done += _search(group)
                group, held_bytes = [], 0
                yield from done
    except InputError:
        # The file breaks off here. The spectra before that are still good.
        yield from (running.result() if running else []) + _search(group)
        raise
    finally:
        if running:
            wait([running])
    yield from (running.result() if running else []) + _search(group)


def _extract(stage: ExtractStage, spectrum: Spectrum | DamagedSpectrum) -> _AwaitingSearch | None:
    if isinstance(spectrum, DamagedSpectrum):
        return _AwaitingSearch(spectrum.seq, failure_cause(spectrum.error))
    tasks: list[SearchTask] = []
    defer = tasks.append if spectrum.samples.nbytes >= MIN_THREADED_BYTES else None
    try:
        signals = stage.process(spectrum, defer)
    except Exception as error:
        return _AwaitingSearch(spectrum.seq, failure_cause(error), *tasks)
    return None if signals is None else _AwaitingSearch(spectrum.seq, signals, *tasks)


def _search(group: list[_AwaitingSearch]) -> list[Extracted]:
    """Run the group's tasks, and add the events of each to the signals of its spectrum."""
    done = []
    for seq, outcome, task in group:
        try:
            events = task.run() if task else ()
        except Exception as error:
            outcome = failure_cause(error)
        else:
            if events and isinstance(outcome, Signals):
                outcome = dataclasses.replace(outcome, events=outcome.events + events)
        done.append((seq, outcome))
    return done
