"""Cut a campaign into stretches that are worth their lead-in and small enough to hold in memory."""

import collections
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from ptrstream.campaign.parallel.segment import Outline, Piece, Stretch

# The extractor halves its sum after 200 spectra or a minute, whichever is longer. This is five times that.
LEAD_IN_SPECTRA = 1_000
LEAD_IN_S = 300.0
OPENING_SPECTRA = 64
_SHORTEST_LEAD_INS = 2
_LONGEST_LEAD_INS = 8
_MOST_SPECTRA = 20_000
_MOST_FILES = 1_000


def plan(files: Iterable[tuple[Path, Outline]], *, learns: bool) -> Iterator[Stretch]:
    """One stretch for each file, except that short files are joined and long ones divided."""
    behind: collections.deque[tuple[Piece, int]] = collections.deque(maxlen=_MOST_FILES)
    pieces: list[Piece] = []
    lead: tuple[Piece, ...] = ()
    first: tuple[Piece, ...] = ()
    opening: list[Piece] = []
    held = seen = 0
    for path, outline in files:
        wanted = min(max(LEAD_IN_SPECTRA, round(LEAD_IN_S / outline.duration_s)), _MOST_SPECTRA)
        parts = math.ceil(outline.spectra / min(_LONGEST_LEAD_INS * wanted, _MOST_SPECTRA))
        for part in range(parts):
            start, stop = (outline.spectra * edge // parts for edge in (part, part + 1))
            if not pieces and learns:
                # Close to the start, a lead-in of all that went before gives the serial run's numbers.
                far = seen > wanted + OPENING_SPECTRA
                lead, first = _last(behind, wanted if far else seen), tuple(opening) if far else ()
            if seen < OPENING_SPECTRA:
                opening.append(Piece(path, start, min(start + OPENING_SPECTRA - seen, stop)))
            seen += stop - start
            pieces.append(Piece(path, start, stop if part + 1 < parts else None))
            behind.append((pieces[-1], stop - start))
            held += stop - start
            if held >= min(_SHORTEST_LEAD_INS * wanted, _MOST_SPECTRA // 2) or len(pieces) == _MOST_FILES:
                yield Stretch(lead, tuple(pieces), first)
                pieces, held = [], 0
    if pieces:
        yield Stretch(lead, tuple(pieces), first)


def _last(behind: collections.deque[tuple[Piece, int]], wanted: int) -> tuple[Piece, ...]:
    pieces: list[Piece] = []
    for piece, spectra in reversed(behind):
        if wanted <= 0:
            break
        pieces.append(piece._replace(start=piece.start + max(spectra - wanted, 0)))
        wanted -= spectra
    return tuple(reversed(pieces))
