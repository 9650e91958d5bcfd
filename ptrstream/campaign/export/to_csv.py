"""Write the CSV of ``process``, with more columns after the time for averages, categories and channels."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.formats.output.result_csv import ResultCsv, text_cell


class _FileWithExtraColumns(OutputFile):
    """Takes whole lines, and inserts cells after the first one. That is the time, which holds no comma."""

    names = cells = b""

    def write(self, data: bytes) -> None:
        if added := self.names if data.startswith(b"time,") else self.cells:
            data = data.replace(b",", added + b",", 1)
        super().write(data)


class CsvWriter:
    """The `ExportWriter` for CSV. `stack` removes the file if the export fails."""

    def __init__(
        self, out: Path, request: ExportRequest, stack: ExitStack, say: Callable[[str], None]
    ) -> None:
        self._request = request
        self._file = stack.enter_context(_FileWithExtraColumns(out))
        names = ["time_end", "spectra"] if request.period_ns else []
        names += ["category"] * bool(request.settings.categories) + ["step"] * request.has_steps
        # The prefix keeps a channel apart from the columns that every file has.
        names += [text_cell(f"channel:{name}") for name in request.channels]
        self._file.names = _cells(names)
        # The hint at the end of its messages names options that only `process` has.
        self._table = ResultCsv(self._file, request.values, lambda text: say(text.partition(". Use --")[0]))

    def write(self, row: ExportRow) -> None:
        request = self._request
        cells = [iso_time(row.end_ns), str(row.spectra)] if request.period_ns else []
        if request.settings.categories:
            cells.append(text_cell(row.category))
        if request.has_steps:
            cells.append(str(row.step or ""))
        values = (row.result.channels.get(name, math.nan) for name in request.channels)
        cells += [f"{value:.10g}" if math.isfinite(value) else "" for value in values]
        self._file.cells = _cells(cells)
        self._table.write(row.result)

    def finish(self) -> list[str]:
        self._file.cells = b""
        self._table.finish()
        return [str(self._file.commit())]


def _cells(texts: list[str]) -> bytes:
    return "".join(f",{text}" for text in texts).encode()
