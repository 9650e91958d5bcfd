"""The truth about simulated spectra, in the columns that ``ptrstream process`` writes."""

import csv
from pathlib import Path
from typing import TextIO

from ptrstream.formats.output.plain_text import iso_time
from ptrstream_sim.instrument import Truth
from ptrstream_sim.sparse import Truth as SparseTruth


class TruthCsv:
    """Writes the truth as CSV. The file is made with its first row, so a failed start leaves none."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: TextIO | None = None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def write(self, time_ns: int, truth: Truth | SparseTruth) -> None:
        axis: list[float | str]
        if isinstance(truth, Truth):
            cps, axis = truth.cps, [truth.axis.a, truth.axis.b, truth.axis.exponent]
        else:
            cps, axis = truth.intensity, ["", "", ""]
        if self._file is None:
            self._file = self._path.open("x", buffering=1, encoding="utf-8", newline="")
            self._writer = csv.writer(self._file, lineterminator="\n")
            ions = [*(f"{name}_ppb" for name in truth.ppb), *(f"{name}_cps" for name in cps)]
            self._writer.writerow(["time", "mode", "cal_a", "cal_b", "cal_exponent", *map(_as_text, ions)])
        values = (f"{value:.8g}" for value in (*truth.ppb.values(), *cps.values()))
        self._writer.writerow([iso_time(time_ns), truth.mode, *axis, *values])


def _as_text(name: str) -> str:
    """Escape a name that a spreadsheet would take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
