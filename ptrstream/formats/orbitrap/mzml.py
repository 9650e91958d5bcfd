"""mzML files, through pyteomics, with no use of the network."""

from __future__ import annotations

import itertools
import math
import os
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ptrstream._support.child_process import heartbeat
from ptrstream.formats.orbitrap.scans import Scan, ScanFile, at_200, durations_s, library
from ptrstream.model import InputError

_ENDING = re.compile(rb"</(\w+:)?(indexedmzML|mzML)\s*>\s*(<!--.*-->\s*)?\Z", re.DOTALL)
_MOST_BYTES = 2**28
_SECONDS = {"second": 1.0, "minute": 60.0, "millisecond": 1e-3, "hour": 3600.0}
_UNITS = {"UO:0000010": "second", "UO:0000031": "minute", "UO:0000028": "millisecond", "UO:0000032": "hour"}


class _NoVocabulary:
    """Given none, pyteomics downloads the PSI-MS vocabulary. A file names its terms itself."""

    def __getitem__(self, accession: str) -> Any:
        return _Term(_UNITS.get(accession, accession))


class _Term:
    relationship = ()

    def __init__(self, name: str) -> None:
        self.name = name


class MzmlFile(ScanFile):
    """The reader of mzML files."""

    layout, layout_title = "mzml", "mzML"

    @staticmethod
    def open_scans(path: Path) -> MzmlScans:
        return MzmlScans(path)


class MzmlScans:
    """The `ScanReader` for mzML."""

    def __init__(self, path: Path) -> None:
        # Now, so that a missing extra is told before any file is taken for sound.
        self._library = library("pyteomics.mzml")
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
        self._handle.seek(0)
        self._model = ""
        parser = library("lxml.etree").iterparse(
            self._handle, events=("start",), resolve_entities=False, no_network=True, huge_tree=True
        )
        for _, element in parser:
            if element.getroottree().docinfo.doctype:
                raise InputError("it has a DOCTYPE, which mzML does not allow")
            tag = element.tag.rpartition("}")[2]
            if tag == "cvParam" and re.search("orbitrap|ltq|exactive", name := element.get("name", ""), re.I):
                self._model += f"{name} "
            elif tag == "run":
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
        self._reader = self._library.MzML(
            self._handle,
            read_schema=False,
            use_index=True,
            decode_binary=False,
            huge_tree=True,
            cv=_NoVocabulary(),
        )
        self._etree = library("lxml.etree")
        index = self._reader.index
        starts = sorted(index["spectrum"].values()) if "spectrum" in index else []
        places = list(itertools.pairwise([*starts, os.fstat(self._handle.fileno()).st_size]))
        offsets_s, surveys = [], []
        for place in places:
            heartbeat()
            try:
                fields = self._fields(place, arrays=False)
                offset_s, survey = _offset_s(fields), _is_survey(fields)
            except Exception:  # The damage is reported when this scan's turn comes.
                offset_s, survey = math.nan, True
            offsets_s.append(offset_s)
            surveys.append(survey)
        rows = zip(places, offsets_s, durations_s(offsets_s), surveys, strict=True)
        self._rows = [(place, offset_s, duration_s) for place, offset_s, duration_s, survey in rows if survey]
        others = len(places) - len(self._rows)
        self.notes: tuple[str, ...] = (
            (f"{others:,} scans are not MS1 scans of the Orbitrap and are left out",) if others else ()
        )

    def _fields(self, place: tuple[int, int], *, arrays: bool = True) -> Any:
        """`get_by_id` reads past a short spectrum, fails, and then parses the file from its start."""
        start, end = place
        self._handle.seek(start)
        text, closing, _ = self._handle.read(min(end - start, _MOST_BYTES)).partition(b"</spectrum>")
        if not arrays:
            text = text.partition(b"<binaryDataArrayList")[0]
        parser = self._etree.XMLParser(resolve_entities=False, huge_tree=True, remove_comments=True)
        return self._reader._get_info_smart(self._etree.fromstring(text + closing, parser))

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, seq: int) -> Scan:
        place, offset_s, duration_s = self._rows[seq]
        fields = self._fields(place)
        mz, intensity = _array(fields, "m/z array"), _array(fields, "intensity array")
        stated = {**fields, **_scan(fields)}
        resolution = stated.get("mass resolving power", stated.get("mass resolution"))
        resolution = float(resolution) if isinstance(resolution, int | float) else None
        # mzML has no term for it, so this is known only of the files that replay and simulate write.
        if isinstance(own_s := stated.get("scan duration"), float) and 1e-6 < own_s < 1e6:
            duration_s = float(own_s)
        centroided = "centroid spectrum" in fields or _stand_apart(mz)
        return Scan(
            offset_s,
            duration_s,
            _polarity(stated),
            mz,
            intensity,
            centroided,
            at_200(resolution, self._model),
        )

    def close(self) -> None:
        self._handle.close()


def _scan(fields: Any) -> Any:
    return (fields.get("scanList", {}).get("scan") or [{}])[0]


def _is_survey(fields: Any) -> bool:
    if str(_scan(fields).get("filter string", "")).startswith("ITMS"):
        return False
    if "ms level" in fields:
        return int(fields["ms level"]) == 1
    return not {"MSn spectrum", "precursorList", "wavelength array"} & fields.keys()


def _offset_s(fields: Any) -> float:
    time = _scan(fields)["scan start time"]
    return float(time) * _SECONDS[time.unit_info]


def _polarity(stated: Any) -> Literal[1, -1]:
    words = str(stated.get("filter string", "")).split()
    if "negative scan" in stated:
        return -1
    if "positive scan" in stated or "+" in words:
        return 1
    if "-" in words:
        return -1
    raise InputError("its polarity is not stated")


def _stand_apart(mz: Any) -> bool:
    """Some converters call centroids a profile. In a true one, most steps are short or even."""
    values = np.sort(np.asarray(mz, np.float64))
    steps = np.diff(values)
    short = np.count_nonzero(steps < 5e-5 * values[1:])
    even = np.count_nonzero(np.abs(np.diff(steps)) < 0.05 * steps[1:])
    return bool(max(short, even) < len(values) / 3)


def _array(fields: Any, name: str) -> Any:
    count = int(fields.get("defaultArrayLength", -1))
    if not count:
        return ()
    if name not in fields:
        raise InputError(f"it has no {name}")
    # Without a decoder for them, pyteomics would take such bytes for plain floats.
    if unknown := [key for key in fields if re.search("numpress|zstd|truncation.*compression", key, re.I)]:
        raise InputError(f"{unknown[0][:80]!r} is not supported; convert with zlib or no compression")
    values = fields[name].decode()
    if count > 0 and len(values) != count:
        raise InputError(f"its {name} has {len(values):,} values, not the {count:,} stated")
    return values
