"""Read mzML files, without any use of the network.

pyteomics finds the spectra in a file and decodes their arrays. Each spectrum is parsed on its own, so that
damage in one costs only that one.
"""

import itertools
import math
import os
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ptrstream._support.child_process import heartbeat
from ptrstream.formats.orbitrap.scans import (
    Scan,
    ScanFile,
    import_library,
    resolution_at_200_mz,
    scan_durations_s,
)
from ptrstream.model import InputError

_ENDING = re.compile(rb"</(\w+:)?(indexedmzML|mzML)\s*>\s*(<!--.*-->\s*)?\Z", re.DOTALL)
_MAX_SPECTRUM_BYTES = 2**28
_SECONDS = {"second": 1.0, "minute": 60.0, "millisecond": 1e-3, "hour": 3600.0}
_UNITS = {"UO:0000010": "second", "UO:0000031": "minute", "UO:0000028": "millisecond", "UO:0000032": "hour"}
_DTYPES = {"32-bit float": "<f4", "64-bit float": "<f8", "32-bit integer": "<i4", "64-bit integer": "<i8"}

_Terms = dict[str, dict[str, str]]
"""The parameters of an XML element by name. Each is the attributes of a ``cvParam`` or ``userParam``."""


class MzmlFile(ScanFile):
    """The reader of mzML files."""

    layout, layout_title = "mzml", "mzML"

    @staticmethod
    def open_scans(path: Path) -> MzmlScans:
        return MzmlScans(path)


class MzmlScans:
    """The `ScanReader` for mzML."""

    def __init__(self, path: Path) -> None:
        # It is imported now, so that a missing library is reported before the file counts as readable.
        self._pyteomics = import_library("pyteomics.mzml")
        self._handle = path.open("rb")
        try:
            self._handle.seek(max(os.fstat(self._handle.fileno()).st_size - 4096, 0))
            if not _ENDING.search(self._handle.read()):
                raise InputError("incomplete, or not mzML: it does not end with </mzML> or </indexedmzML>")
            self._read_head()
        except BaseException:
            self._handle.close()
            raise

    def _read_head(self) -> None:
        """Read what comes before the spectra: the instrument model, the shared terms and the start time."""
        self._handle.seek(0)
        self._model = ""
        self._etree = import_library("lxml.etree")
        self._groups: dict[str, _Terms] = {}
        groups = []
        parser = self._etree.iterparse(
            self._handle, events=("start",), resolve_entities=False, no_network=True, huge_tree=True
        )
        for _, element in parser:
            if element.getroottree().docinfo.doctype:
                raise InputError("it has a DOCTYPE, which mzML does not allow")
            tag = element.tag.rpartition("}")[2]
            if tag == "cvParam" and re.search("orbitrap|ltq|exactive", name := element.get("name", ""), re.I):
                self._model += f"{name} "
            elif tag == "referenceableParamGroup":
                groups.append(element)
            elif tag == "run":
                self._groups = {group.get("id"): self._terms(group) for group in groups}
                stamp = element.get("startTimeStamp", "").strip()
                self.start_guessed = not stamp
                if not stamp:
                    self.start = datetime.fromtimestamp(os.fstat(self._handle.fileno()).st_mtime, UTC)
                    return
                try:
                    self.start = datetime.fromisoformat(stamp)
                except ValueError:
                    raise InputError(f"run: startTimeStamp {stamp[:40]!r} is not an ISO 8601 time") from None
                return
        raise InputError("it holds no run")

    def list_scans(self) -> None:
        self._handle.seek(0)
        # Without `cv`, pyteomics would download the PSI-MS vocabulary. It is not needed for the index.
        self._reader = self._pyteomics.MzML(
            self._handle, read_schema=False, use_index=True, huge_tree=True, cv={}
        )
        index = self._reader.index
        starts = sorted(index["spectrum"].values()) if "spectrum" in index else []
        byte_ranges = list(itertools.pairwise([*starts, os.fstat(self._handle.fileno()).st_size]))
        offsets_s, are_ms1 = [], []
        for byte_range in byte_ranges:
            heartbeat()
            try:
                spectrum = self._parse(byte_range, arrays=False)
                offset_s, is_ms1 = _offset_s(self._scan_terms(spectrum)), self._is_ms1(spectrum)
            except Exception:  # The damage is reported when this scan's turn comes.
                offset_s, is_ms1 = math.nan, True
            offsets_s.append(offset_s)
            are_ms1.append(is_ms1)
        rows = zip(byte_ranges, offsets_s, scan_durations_s(offsets_s), are_ms1, strict=True)
        self._rows = [
            (byte_range, offset_s, duration_s) for byte_range, offset_s, duration_s, is_ms1 in rows if is_ms1
        ]
        others = len(byte_ranges) - len(self._rows)
        self.notes: tuple[str, ...] = (
            (f"{others:,} scans are not MS1 scans of the Orbitrap and are left out",) if others else ()
        )

    def _parse(self, byte_range: tuple[int, int], *, arrays: bool = True) -> Any:
        """Return the XML element of one spectrum.

        `get_by_id` of pyteomics reads past a short spectrum, fails, and then parses the file from its start.
        """
        start, end = byte_range
        self._handle.seek(start)
        text, closing, _ = self._handle.read(min(end - start, _MAX_SPECTRUM_BYTES)).partition(b"</spectrum>")
        if not arrays:
            text = text.partition(b"<binaryDataArrayList")[0]
        parser = self._etree.XMLParser(resolve_entities=False, huge_tree=True, remove_comments=True)
        return self._etree.fromstring(text + closing, parser)

    def _terms(self, element: Any) -> _Terms:
        """Return an element's own parameters, and those of the shared groups that it refers to."""
        terms = {
            term.get("name", ""): dict(term.attrib)
            for term in element.iterchildren("{*}cvParam", "{*}userParam")
        }
        for reference in element.iterchildren("{*}referenceableParamGroupRef"):
            terms |= self._groups[reference.get("ref")]
        return terms

    def _scan_terms(self, spectrum: Any) -> _Terms:
        scan = spectrum.find("{*}scanList/{*}scan")
        return {} if scan is None else self._terms(scan)

    def _is_ms1(self, spectrum: Any) -> bool:
        # The ion trap (ITMS) of a hybrid instrument also makes MS1 scans, at unit resolution.
        if _text(self._scan_terms(spectrum), "filter string").startswith("ITMS"):
            return False
        terms = self._terms(spectrum)
        if "ms level" in terms:
            return int(float(_text(terms, "ms level"))) == 1
        return "MSn spectrum" not in terms and spectrum.find("{*}precursorList") is None

    def _array(self, spectrum: Any, name: str) -> Any:
        count = int(spectrum.get("defaultArrayLength", -1))
        if not count:
            return ()
        for array in spectrum.iter("{*}binaryDataArray"):
            terms = self._terms(array)
            if name in terms or name == _text(terms, "non-standard data array"):
                break
        else:
            raise InputError(f"it has no {name}")
        supported = self._reader.compression_type_map
        for term in terms:
            # Without a decoder for them, pyteomics would take such bytes for plain floats.
            if term not in supported and re.search("numpress|zstd|truncation.*compression", term, re.I):
                raise InputError(f"{term[:80]!r} is not supported; convert with zlib or no compression")
        compression = next((term for term in terms if term in supported), "no compression")
        dtype = next((_DTYPES[term] for term in terms if term in _DTYPES), "<f8")
        encoded = (array.findtext("{*}binary") or "").strip()
        values = self._reader.decode_data_array(encoded, compression, dtype) if encoded else np.zeros(0)
        if count > 0 and len(values) != count:
            raise InputError(f"its {name} has {len(values):,} values, not the {count:,} stated")
        return values

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, seq: int) -> Scan:
        byte_range, offset_s, duration_s = self._rows[seq]
        spectrum = self._parse(byte_range)
        mz, intensity = self._array(spectrum, "m/z array"), self._array(spectrum, "intensity array")
        own_terms = self._terms(spectrum)
        stated = own_terms | self._scan_terms(spectrum)
        resolution = _number(
            stated, "mass resolving power" if "mass resolving power" in stated else "mass resolution"
        )
        # mzML has no term for the duration. Only the files that replay and simulate write state it.
        if (own_s := _number(stated, "scan duration")) and 1e-6 < own_s < 1e6:
            duration_s = own_s
        centroided = "centroid spectrum" in own_terms or _looks_centroided(mz)
        return Scan(
            offset_s,
            duration_s,
            _polarity(stated),
            mz,
            intensity,
            centroided,
            resolution_at_200_mz(resolution, self._model),
        )

    def close(self) -> None:
        self._handle.close()


def _text(terms: _Terms, name: str) -> str:
    return terms.get(name, {}).get("value", "")


def _number(terms: _Terms, name: str) -> float | None:
    try:
        return float(_text(terms, name))
    except ValueError:
        return None


def _offset_s(scan: _Terms) -> float:
    time = scan["scan start time"]
    return float(time["value"]) * _SECONDS[time.get("unitName") or _UNITS[time["unitAccession"]]]


def _polarity(stated: _Terms) -> Literal[1, -1]:
    words = _text(stated, "filter string").split()
    if "negative scan" in stated:
        return -1
    if "positive scan" in stated or "+" in words:
        return 1
    if "-" in words:
        return -1
    raise InputError("its polarity is not stated")


def _looks_centroided(mz: Any) -> bool:
    """Recognise centroids that a converter has called a profile.

    In a true profile, at least a third of the steps in m/z are short (under 50 ppm) or even (within 5%).
    These limits are empirical.
    """
    values = np.sort(np.asarray(mz, np.float64))
    steps = np.diff(values)
    short = np.count_nonzero(steps < 5e-5 * values[1:])
    even = np.count_nonzero(np.abs(np.diff(steps)) < 0.05 * steps[1:])
    return bool(max(short, even) < len(values) / 3)
