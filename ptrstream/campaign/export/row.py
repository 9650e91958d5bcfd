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
    """Empty `ions` and `modes` mean all, and empty `values` the format's own choice."""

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
    """From 1; 0 for none."""
    spectra: int = 1
    stretch: int = 0
    """Shared by consecutive rows of one lane that may be averaged together."""


def lane_of(result: Result) -> str:
    """The name of a second polarity, whose results alternate with the others; empty for those."""
    name = result.method.basis.chemistry if result.method.basis else ""
    return name if name in POLARITIES else ""


def end_of(result: Result) -> int:
    return result.time_ns + (round(result.duration_s * 1e9) if 0 < result.duration_s < math.inf else 0)


class Writer(Protocol):
    def write(self, row: ExportRow) -> None: ...

    def finish(self) -> list[str]:
        """Put the files in place, and name them."""
