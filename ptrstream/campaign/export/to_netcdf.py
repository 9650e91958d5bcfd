"""Write CF netCDF: each quantity by time and ion, in blocks of rows."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ptrstream.campaign.export import cf_attributes
from ptrstream.campaign.export.columns import QUANTITIES, UniqueNames, values_of
from ptrstream.campaign.export.provenance import RowCounts
from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.campaign.export.scratch import Hdf5Buffer, scratch_file
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.ion_columns import OutputIonColumns
from ptrstream.formats.output.plain_text import how_to_install, iso_time, one_line
from ptrstream.model import Flag, InputError, Method

_DAY_NS = 86_400 * 10**9
_BLOCK_VALUES = 2**17
_MAX_BLOCK_ROWS = 1_024
_CHUNK_IONS = 32
# An ion that is not in the peak list is marked like one that was not recorded. These integers get no fill
# value, because readers would then turn them into floats.
_ABSENT = {"flags": Flag.NOT_RECORDED.value, "origin": 0}


class NetcdfWriter:
    """The `ExportWriter` for netCDF.

    `channels` gives the full name of each channel. It need only be complete when `finish` is called.
    """

    def __init__(
        self, out: Path, request: ExportRequest, stack: ExitStack, channels: Mapping[str, str]
    ) -> None:
        try:
            import h5netcdf
        except ImportError:
            raise InputError(f"netCDF needs an extra: {how_to_install('netcdf')}") from None
        self._request, self._full_names = request, channels
        self._output = stack.enter_context(OutputFile(out))
        self._scratch = stack.enter_context(scratch_file(out, buffering=0))
        self._buffer = Hdf5Buffer(self._scratch)
        with self._buffer.guard():
            # Blocks fill whole chunks, so a cache of them would only take memory.
            self._file = h5netcdf.File(self._buffer, "w", rdcc_nbytes=0)
            stack.callback(self._abandon)
        self._quantities = request.values or tuple(QUANTITIES)
        identifiers = UniqueNames(longest=200)
        self._channels = {name: identifiers.make(f"channel_{name}") for name in request.channels}
        self._columns, self._counts = OutputIonColumns(), RowCounts()
        self._modes: dict[str, int] = {}
        self._categories = {"": 0} | {
            name: code
            for code, name in enumerate(dict.fromkeys(c.name for c in request.settings.categories), 1)
        }
        self._methods: dict[bytes, int] = {}
        self._recent: list[tuple[Method, int]] = []
        self._block: list[ExportRow] = []
        self._written = self._ion_count = self._end_ns = 0

    def write(self, row: ExportRow) -> None:
        if not self._counts.rows:
            with self._buffer.guard():
                self._begin(row)
        self._counts.add(row)
        self._end_ns = row.end_ns
        self._block.append(row)
        if len(self._block) == self._block_rows:
            with self._buffer.guard():
                self._flush()

    def finish(self) -> list[str]:
        with self._buffer.guard():
            self._flush()
            self._describe()
            self._file.close()
        self._scratch.seek(0)
        while data := self._scratch.read(1 << 20):
            self._output.write(data)
        return [str(self._output.commit())]

    def _describe(self) -> None:
        """Write the names of the ions and all attributes, which are known only at the end."""
        ions, variables = self._columns.ions, self._file.variables
        self._texts("ion_name", ions)
        self._texts("ion_formula", (ion.ion or "" for ion in ions.values()))
        self._create("mz", ("ion",), "f8")[:] = [ion.mz for ion in ions.values()]
        names = [_variable_name(quantity) for quantity in self._quantities]
        for quantity, name in zip(self._quantities, names, strict=True):
            variables[name].attrs.update(
                cf_attributes.of_quantity(quantity, names, self._request, self._counts)
            )
        variables["mode"].attrs.update(cf_attributes.codes(self._modes))
        if "category" in variables:
            variables["category"].attrs.update(cf_attributes.codes(self._categories))
        for given, name in self._channels.items():
            variables[name].attrs.update(
                cf_attributes.of_channel(self._full_names.get(given, given), self._counts)
            )
        self._file.attrs.update(
            cf_attributes.of_file(self._request, self._counts, self._start_ns, self._end_ns)
        )

    def _abandon(self) -> None:
        # The first error is the one to report.
        with suppress(OSError), self._buffer.guard():
            self._file.close()

    def _begin(self, row: ExportRow) -> None:
        """Create the dimensions and the variables. The first row decides the size of the chunks."""
        self._start_ns: int = row.result.time_ns
        self._origin_ns = self._start_ns - self._start_ns % _DAY_NS
        ions = max(row.result.ppb.size, 1)
        rows = self._block_rows = min(max(_BLOCK_VALUES // ions, 1), _MAX_BLOCK_ROWS)
        self._file.dimensions = {"time": None, "ion": None, "method": None, "bounds": 2}
        time = self._create("time", ("time",), "f8", (rows,))
        time.attrs["units"] = f"seconds since {iso_time(self._origin_ns)[:10]} 00:00:00"
        self._create("time_bounds", ("time", "bounds"), "f8", (rows, 2))
        for name in self._scalars(row, 0):
            is_real = name in self._channels.values() or name == "duration"
            fill = math.nan if is_real else None
            self._create(name, ("time",), "f8" if is_real else "i4", (rows,), fill)
        chunks = (rows, min(ions, _CHUNK_IONS))
        for quantity in self._quantities:
            fill = None if quantity in _ABSENT else math.nan
            self._create(_variable_name(quantity), ("time", "ion"), QUANTITIES[quantity].dtype, chunks, fill)
        self._create("k", ("method", "ion"), "f8", (1, ions), math.nan)
        self._create("method_settings", ("method",), str)

    def _scalars(self, row: ExportRow, method: int) -> dict[str, float]:
        """Return the values of the variables that have one number for each row."""
        result = row.result
        values = {
            "mode": self._modes.setdefault(result.mode, len(self._modes)),
            "flags": int(result.flags),
            "spectra": row.spectra,
            "duration": result.duration_s,
            "method_index": method,
        }
        if self._request.settings.categories:
            values["category"] = self._categories[row.category]
        if self._request.has_steps:
            values["step"] = row.step
        return values | {name: result.channels.get(given, math.nan) for given, name in self._channels.items()}

    def _flush(self) -> None:
        rows, self._block = self._block, []
        if not rows:
            return
        positions = [self._columns.places(row.result.method) for row in rows]
        if len(self._columns.ions) > self._ion_count:
            self._add_ions(len(self._columns.ions))
        variables, where = self._file.variables, slice(self._written, self._written + len(rows))
        self._file.resize_dimension("time", where.stop)
        # Whole microseconds, as in the other formats.
        microseconds = [[(t - self._origin_ns) // 1000 for t in (r.result.time_ns, r.end_ns)] for r in rows]
        bounds = np.array(microseconds) / 1e6
        variables["time"][where], variables["time_bounds"][where] = bounds[:, 0], bounds
        scalars = [self._scalars(row, self._method_index(row.result.method)) for row in rows]
        for name in scalars[0]:
            variables[name][where] = np.array([values[name] for values in scalars])
        for quantity in self._quantities:
            block = np.full(
                (len(rows), self._ion_count), _ABSENT.get(quantity, np.nan), QUANTITIES[quantity].dtype
            )
            for line, row, columns in zip(block, rows, positions, strict=True):
                line[columns] = values_of(row.result, quantity)
            variables[_variable_name(quantity)][where] = block
        self._written = where.stop

    def _add_ions(self, ion_count: int) -> None:
        """Make room for new ions, and mark them as absent in the rows that are already written."""
        self._file.resize_dimension("ion", ion_count)
        for quantity in set(_ABSENT) & set(self._quantities):
            for first in range(0, self._written, self._block_rows):
                where = slice(first, first + self._block_rows), slice(self._ion_count, ion_count)
                self._file.variables[_variable_name(quantity)][where] = _ABSENT[quantity]
        self._ion_count = ion_count

    def _method_index(self, method: Method) -> int:
        """Return a method's position along the method dimension. A new method is written first."""
        for known, index in self._recent:
            if known is method:
                return index
        digest = hashlib.sha256(ascii((method.settings, method.ions)).encode()).digest()
        if digest not in self._methods:
            index = self._methods[digest] = len(self._methods)
            self._file.resize_dimension("method", index + 1)
            k = np.full(self._ion_count, np.nan)
            k[self._columns.places(method)] = [ion.k for ion in method.ions]
            self._file.variables["k"][index] = k
            self._file.variables["method_settings"][index] = one_line(method.settings)
        self._recent = [(method, self._methods[digest]), *self._recent[:7]]
        return self._methods[digest]

    def _texts(self, name: str, texts: Iterable[str]) -> None:
        self._create(name, ("ion",), str)[:] = np.array([one_line(text) for text in texts], dtype=object)

    def _create(
        self,
        name: str,
        dimensions: tuple[str, ...],
        dtype: str | type[str],
        chunks: tuple[int, ...] | None = None,
        fill: float | None = None,
    ) -> Any:
        import h5py

        packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}
        variable = self._file.create_variable(
            name,
            dimensions,
            h5py.string_dtype() if dtype is str else dtype,
            fillvalue=fill,
            **(packing if chunks else {}),
        )
        variable.attrs.update(cf_attributes.OF_VARIABLE.get(name, {}))
        return variable


def _variable_name(quantity: str) -> str:
    return "ion_flags" if quantity == "flags" else quantity
