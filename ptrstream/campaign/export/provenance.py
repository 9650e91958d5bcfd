"""Say in words how a file's values were made."""

from dataclasses import dataclass
from importlib import metadata

from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.model import Flag


@dataclass(slots=True)
class RowCounts:
    """Counts the rows of a file, and those that hold final values or intensities."""

    rows: int = 0
    final: int = 0
    intensities: int = 0

    def add(self, row: ExportRow) -> None:
        self.rows += 1
        self.final += Flag.FINAL in row.result.flags
        self.intensities += Flag.INTENSITY in row.result.flags

    @property
    def status(self) -> str:
        """``live``, ``final`` or ``mixed``."""
        return "live" if not self.final else "final" if self.final == self.rows else "mixed"

    @property
    def text(self) -> str:
        """A few sentences for the header of the file."""
        text = {
            "live": "Live values, from the zeros and calibrations before each spectrum.",
            "final": "Final values, quantified again with hindsight.",
            "mixed": f"{self.final} of {self.rows} rows hold final values and have the flag final. "
            "The others hold live values.",
        }[self.status]
        if self.intensities:
            rows = "all" if self.intensities == self.rows else f"{self.intensities} of {self.rows}"
            text += (
                f" In {rows} rows (flag intensity) cps is an intensity in the instrument's own units, not a "
                "count rate, and errors are not from counting statistics."
            )
        return text


def software_version() -> str:
    return f"ptrstream {metadata.version('ptrstream')}"


def averaging_text(request: ExportRequest) -> str:
    """Say how the rows were averaged."""
    if request.period_ns is None:
        return "One row per spectrum."
    return (
        f"Averages over {request.period_ns / 1e9:g} s, split at each change of mode, category or method, "
        "without settling or excluded spectra. A mixing ratio is the mean ion signal over the mean signal "
        "that it is normalised to. Errors and detection limits are those of the average. "
        "Channels are medians."
    )
