"""The route ``traces.csv``. It sends one page at a time, so that a slow download holds no memory or lock."""

import math

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.formats.output.result_csv import text_cell
from ptrstream.model import Flag
from ptrstream.store.database import Connection
from ptrstream.store.history.columns import POSITION_CHANNELS, IonPicker
from ptrstream.store.history.pages import PageReader, SpectrumValues
from ptrstream.web.api.parameters import RequestParameters

PARAMETERS = ("ion", "value", "start", "end", "mode")


class CsvDownload:
    """Writes the chosen ions of every spectrum in a range as CSV. Use it from one thread at a time."""

    def __init__(self, connection: Connection, parameters: RequestParameters) -> None:
        self._value, time_range = parameters.value(), parameters.time_range(connection)
        self._names = parameters.names("ion", minimum=1)
        self._reader = PageReader(connection, IonPicker(connection, self._names), self._value, time_range)
        stamp = iso_time(time_range.start_ns)[:19].replace("-", "").replace(":", "")
        self.file_name = f"ptrstream-{stamp}Z.csv"

    def header(self) -> bytes:
        """Return the line with the names of the columns."""
        position = POSITION_CHANNELS if self._reader.has_positions else ()
        suffixes = (self._value, f"{self._value}_err", "flags")
        ions = (text_cell(f"{name}_{suffix}") for name in self._names for suffix in suffixes)
        return (",".join(("time", "mode", "flags", *position, *ions)) + "\n").encode()

    def page(self) -> bytes | None:
        """Return the next lines, or None after the last."""
        spectra = self._reader.next_page()
        return None if spectra is None else "".join(map(self._line, spectra)).encode()

    def _line(self, spectrum: SpectrumValues) -> str:
        cells = [iso_time(spectrum.time_ns), text_cell(spectrum.mode), spectrum.flags.text]
        if self._reader.has_positions:
            cells += (f"{degrees:.7f}" for degrees in spectrum.position) if spectrum.position else ("", "")
        for value, error, flags in zip(spectrum.values, spectrum.errors, spectrum.ion_flags, strict=True):
            cells += (_number(value), _number(error), Flag(flags).text if flags else "")
        return ",".join(cells) + "\n"


def _number(value: float) -> str:
    return f"{value:.7g}" if math.isfinite(value) else ""
