"""Cut a campaign into segments for the workers.

A worker first extracts a lead-in of earlier spectra, to reach the state that a serial run would have. A
segment must be long enough to be worth its lead-in, and short enough to hold in memory.
"""

import collections
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from ptrstream.campaign.parallel.segment import FileOutline, FileRange, Segment

# The extractor halves its sum after 200 spectra or a minute, whichever is longer. This is five times that.
LEAD_IN_SPECTRA = 1_000
LEAD_IN_S = 300.0
OPENING_SPECTRA = 64
# The length of a segment, in lead-ins.
_SHORTEST_LEAD_INS = 2
_LONGEST_LEAD_INS = 8
_MAX_SPECTRA = 20_000
_MAX_FILES = 1_000


def plan(files: Iterable[tuple[Path, FileOutline]], *, with_lead_in: bool) -> Iterator[Segment]:
    """Yield about one segment for each file. Short files are joined, and long ones are divided."""
    earlier: collections.deque[tuple[FileRange, int]] = collections.deque(maxlen=_MAX_FILES)
    ranges: list[FileRange] = []
    lead_in: tuple[FileRange, ...] = ()
    own_opening: tuple[FileRange, ...] = ()
    opening: list[FileRange] = []
    in_segment = planned = 0
    for path, outline in files:
        lead_in_spectra = min(max(LEAD_IN_SPECTRA, round(LEAD_IN_S / outline.duration_s)), _MAX_SPECTRA)
        parts = math.ceil(outline.spectra / min(_LONGEST_LEAD_INS * lead_in_spectra, _MAX_SPECTRA))
        for part in range(parts):
            start, stop = (outline.spectra * edge // parts for edge in (part, part + 1))
            if not ranges and with_lead_in:
                # Close to the start, a lead-in of all that went before gives the serial run's numbers.
                far = planned > lead_in_spectra + OPENING_SPECTRA
                lead_in, own_opening = (
                    _last(earlier, lead_in_spectra if far else planned),
                    tuple(opening) if far else (),
                )
            if planned < OPENING_SPECTRA:
                opening.append(FileRange(path, start, min(start + OPENING_SPECTRA - planned, stop)))
            planned += stop - start
            ranges.append(FileRange(path, start, stop if part + 1 < parts else None))
            earlier.append((ranges[-1], stop - start))
            in_segment += stop - start
            if (
                in_segment >= min(_SHORTEST_LEAD_INS * lead_in_spectra, _MAX_SPECTRA // 2)
                or len(ranges) == _MAX_FILES
            ):
                yield Segment(lead_in, tuple(ranges), own_opening)
                ranges, in_segment = [], 0
    if ranges:
        yield Segment(lead_in, tuple(ranges), own_opening)


def _last(earlier: collections.deque[tuple[FileRange, int]], lead_in_spectra: int) -> tuple[FileRange, ...]:
    """Return the ranges that hold the last `lead_in_spectra` of the `earlier` spectra."""
    ranges: list[FileRange] = []
    for file_range, spectra in reversed(earlier):
        if lead_in_spectra <= 0:
            break
        ranges.append(file_range._replace(start=file_range.start + max(spectra - lead_in_spectra, 0)))
        lead_in_spectra -= spectra
    return tuple(reversed(ranges))
