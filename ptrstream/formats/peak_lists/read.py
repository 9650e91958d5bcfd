"""Read a peak list of any kind, by passing the file to the right parser."""

from os import PathLike
from pathlib import Path

from ptrstream._support.text_file import decode, read_bytes
from ptrstream.formats.peak_lists.columns import peaks_from_rows
from ptrstream.formats.peak_lists.delimited import csv_rows
from ptrstream.formats.peak_lists.ionicon import read_ionipt, read_ipt
from ptrstream.formats.peak_lists.peaks import peaks_from_table, with_unique_names
from ptrstream.model import MAX_PEAKS, ConfigError, Peak

__all__ = ["peaks_from_table", "read_peak_list"]

MAX_LIST_MB = 10

_HDF5 = "is an instrument file, not a peak list; leave the list out to use the table inside the data"


def read_peak_list(path: str | PathLike[str]) -> tuple[Peak, ...]:
    """Read a CSV, xlsx, ``.ipt`` or ``.ionipt`` file. A fault raises a one-line `ConfigError`."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        raise ConfigError(f"{path}: {_HDF5}")
    data = read_bytes(path, MAX_LIST_MB)
    if data.startswith(b"\x89HDF"):
        raise ConfigError(f"{path}: {_HDF5}")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ConfigError(f"{path}: is an old or password-protected Excel file; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from ptrstream.formats.peak_lists.workbook import read_xlsx  # openpyxl is slow to import

        peaks = read_xlsx(data, path)
    elif suffix in (".ionipt", ".json"):
        peaks = read_ionipt(decode(data, path), path)
    elif suffix == ".ipt":
        peaks = read_ipt(decode(data, path), path)
    else:
        rows, delimiter = csv_rows(decode(data, path), path)
        peaks = peaks_from_rows(rows, f"{path}, line", delimiter)
    if not peaks:
        raise ConfigError(f"{path}: lists no peaks")
    if len(peaks) > MAX_PEAKS:
        raise ConfigError(f"{path}: has more than the limit of {MAX_PEAKS} peaks")
    return with_unique_names(peaks)
