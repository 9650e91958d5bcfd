"""What an export is asked for, and the rows that it writes."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from ptrstream.config.sections.chemistries import POLARITIES
from ptrstream.config.sections.export import ExportConfig
from ptrstream.model import Result

EARLIEST_NS, LATEST_NS = -(2**63), 2**63 - 1


@dataclass(frozen=True, slots=True)
class ExportRequest:
    """What the user has asked for.

    Empty `ions` and `modes` mean all of them. Empty `values` means the usual ones of the format.
    """

    start_ns: int = EARLIEST_NS
    end_ns: int = LATEST_NS
    ions: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    period_ns: int | None = None
    live: bool = False
    instrument: str = ""
    settings: ExportConfig = field(default_factory=ExportConfig)

    @property
    def has_steps(self) -> bool:
        return any(category.steps_s for category in self.settings.categories)


@dataclass(frozen=True, slots=True)
class ExportRow:
    """One spectrum, or the average of several. It starts at ``result.time_ns``."""

    result: Result
    end_ns: int
    category: str = ""
    step: int = 0
    """The step within the mode, counted from 1. It is 0 for none."""
    spectra: int = 1
    segment: int = 0
    """Consecutive rows of one polarity have the same number if they may be averaged together."""


def second_polarity(result: Result) -> str:
    """Return the name of the polarity if `result` is of a second one, and otherwise an empty text.

    The results of a second polarity alternate with those of the main one.
    """
    name = result.method.basis.chemistry if result.method.basis else ""
    return name if name in POLARITIES else ""


def end_ns_of(result: Result) -> int:
    """Return when a spectrum ended. If its duration is unknown, that is when it began."""
    return result.time_ns + (round(result.duration_s * 1e9) if 0 < result.duration_s < math.inf else 0)


class ExportWriter(Protocol):
    """Writes rows in one format."""

    def write(self, row: ExportRow) -> None: ...

    def finish(self) -> list[str]:
        """Put the files in place, and return their names."""
