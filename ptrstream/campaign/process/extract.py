"""A file's spectra through the extract stage, with the search for unlisted ions on another core."""

import dataclasses
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from typing import NamedTuple

from ptrstream._support.threads import MIN_THREADED_BYTES, worker_threads
from ptrstream.campaign.process.log import cause_of
from ptrstream.engine import Extractions
from ptrstream.extract.unlisted.task import SearchTask
from ptrstream.formats.files import DamagedSpectrum
from ptrstream.model import InputError, Signals, Spectrum

# Looks are handed over in groups, as most of them are no work.
_GROUP_ROWS = 16
# A search waits behind the spectra that are being inflated. Meanwhile the next group may grow this far.
_MOST_ROWS, _MOST_BYTES = 256, 40 * 2**20


class _Row(NamedTuple):
    seq: int
    outcome: Signals | str
    look: SearchTask | None = None


def extracted(
    extraction: Extractions, spectra: Iterable[Spectrum | DamagedSpectrum]
) -> Iterator[tuple[int, Signals | str]]:
    """Each spectrum's number, and its signals or why it has none: the same as on one thread."""
    group: list[_Row] = []
    search: Future[list[tuple[int, Signals | str]]] | None = None
    held_bytes = 0
    try:
        for spectrum in spectra:
            if row := _extract(extraction, spectrum):
                group.append(row)
                held_bytes += row.look.held_bytes if row.look else 0
            most_rows = _MOST_ROWS if search and not search.done() else _GROUP_ROWS
            if len(group) >= most_rows or held_bytes >= _MOST_BYTES:
                done, search = search.result() if search else [], None
                if any(row.look for row in group):
                    search = worker_threads().submit(_searched, group)
                else:
                    done += _searched(group)
                group, held_bytes = [], 0
                yield from done
    except InputError:
        yield from (search.result() if search else []) + _searched(group)
        raise
    finally:
        if search:
            wait([search])
    yield from (search.result() if search else []) + _searched(group)


def _extract(extraction: Extractions, spectrum: Spectrum | DamagedSpectrum) -> _Row | None:
    if isinstance(spectrum, DamagedSpectrum):
        return _Row(spectrum.seq, cause_of(spectrum.error))
    looks: list[SearchTask] = []
    try:
        signals = extraction.process(
            spectrum, looks.append if spectrum.samples.nbytes >= MIN_THREADED_BYTES else None
        )
    except Exception as error:
        return _Row(spectrum.seq, cause_of(error), *looks)
    return None if signals is None else _Row(spectrum.seq, signals, *looks)


def _searched(rows: list[_Row]) -> list[tuple[int, Signals | str]]:
    done = []
    for seq, outcome, look in rows:
        try:
            events = look.run() if look else ()
        except Exception as error:
            outcome = cause_of(error)
        else:
            if events and isinstance(outcome, Signals):
                outcome = dataclasses.replace(outcome, events=outcome.events + events)
        done.append((seq, outcome))
    return done
