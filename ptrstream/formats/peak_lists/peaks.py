"""Turn the rows of a peak table into peaks. All kinds of peak list share these steps."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice

from ptrstream.chem.formula import ion_from_label, parse_ion
from ptrstream.model import MAX_MZ, MAX_PEAKS, InputError, Peak

MAX_NAME_LENGTH = 200

VendorPeakRow = tuple[str | bytes, float, float | None, float | None, float | None, float | None]
"""Label, m/z, low, high, multiplier, k."""


def peaks_from_table(rows: Iterable[VendorPeakRow]) -> tuple[Peak, ...]:
    """Convert the table inside an instrument file. The user cannot edit it, so bad rows are dropped."""
    usable = list(islice((row for row in rows if 0.5 <= row[1] <= MAX_MZ), MAX_PEAKS + 1))
    if len(usable) > MAX_PEAKS:
        raise InputError(f"the peak table has more than the limit of {MAX_PEAKS} peaks")
    return with_unique_names([vendor_peak((*row,)) for row in usable])


@lru_cache(maxsize=MAX_PEAKS)
def vendor_peak(row: VendorPeakRow) -> Peak:
    """Convert one row, in which 0 means "not set". It is cached, since a campaign's files repeat it."""
    label, mz = row[0], float(row[1])
    low, high, multiplier, k = (float(v) if v is not None and math.isfinite(v) else 0.0 for v in row[2:])
    name = clean_name(label.decode("latin-1") if isinstance(label, bytes) else label)[:MAX_NAME_LENGTH]
    has_window = 0 < low < high
    peak = Peak(
        name,
        mz,
        ion_from_label(name, mz),
        k if k > 0 else None,
        low=low if has_window else None,
        high=high if has_window else None,
        multiplier=multiplier if multiplier > 0 else 1.0,
    )
    return completed(peak)


def completed(peak: Peak) -> Peak:
    """Fill in what a peak lacks: the m/z of its formula, the window of a nominal mass, and a name."""
    if peak.ion is not None:
        peak = replace(peak, mz=parse_ion(peak.ion).mz)
    elif peak.mz.is_integer():
        peak = replace(peak, summed=True, low=peak.low or peak.mz - 0.5, high=peak.high or peak.mz + 0.5)
    return peak if peak.name else replace(peak, name=peak.ion or f"m{_mz_text(peak.mz)}")


def clean_name(text: str) -> str:
    """Return `text` as one line of printable characters."""
    spaced = " ".join(unicodedata.normalize("NFC", text.partition("\0")[0]).split())
    return spaced if spaced.isprintable() else "".join(filter(str.isprintable, spaced)).strip()


def with_unique_names(peaks: Sequence[Peak]) -> tuple[Peak, ...]:
    """Append the m/z to every repeated name, and a count where that is not enough."""
    uses = Counter(peak.name for peak in peaks)
    taken = {name for name, count in uses.items() if count == 1}
    tries: Counter[str] = Counter()
    named = []
    for peak in peaks:
        if uses[peak.name] > 1:
            name = stem = f"{peak.name}_{_mz_text(peak.mz)}"
            while name in taken:
                tries[stem] += 1
                name = f"{stem}_{tries[stem] + 1}"
            taken.add(name)
            peak = replace(peak, name=name)
        named.append(peak)
    return tuple(named)


def _mz_text(mz: float) -> str:
    return f"{mz:.0f}" if mz.is_integer() else f"{mz:.3f}"
