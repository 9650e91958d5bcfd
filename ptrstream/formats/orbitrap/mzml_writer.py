"""Write sparse spectra as mzML. Each file appears under its name only when it is complete."""

import base64
import itertools
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ptrstream.formats.output.file import OutputFile
from ptrstream.model import Flag, InputError, Spectrum

_SCANS_PER_FILE = 60
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="PSI-MS" URI="http://purl.obolibrary.org/obo/ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription><fileContent/></fileDescription>
<softwareList count="1"><software id="ptrstream" version="1"/></softwareList>
<instrumentConfigurationList count="1"><instrumentConfiguration id="IC"/></instrumentConfigurationList>
<dataProcessingList count="1"><dataProcessing id="DP">
<processingMethod order="0" softwareRef="ptrstream"/></dataProcessing></dataProcessingList>
<run id="run" defaultInstrumentConfigurationRef="IC" startTimeStamp="{start}">
<spectrumList count="{count}" defaultDataProcessingRef="DP">
"""
_SECOND = ' unitCvRef="UO" unitAccession="UO:0000010" unitName="second"'


def write_file(path: Path, spectra: Iterable[Spectrum]) -> int:
    """Write the spectra to one file, and return their number."""
    count, start_us, zoned = 0, 0, True
    # The head states the number of spectra, which is known only at the end.
    # The output comes first: on Windows, tempfile hangs in a folder that may not be written.
    with OutputFile(path) as output, tempfile.TemporaryFile(dir=path.parent, prefix=".") as body:
        for count, spectrum in enumerate(spectra, 1):
            if count == 1:
                start_us, zoned = spectrum.time_ns // 1000, not spectrum.flags & Flag.TIME_ZONE_ASSUMED
            body.write(_element(spectrum, count - 1, spectrum.time_ns // 1000 - start_us).encode())
        start = _EPOCH + timedelta(microseconds=start_us)
        stamp = (start if zoned else start.replace(tzinfo=None)).isoformat()
        output.write(_HEAD.format(start=stamp, count=count).encode())
        body.seek(0)
        while block := body.read(2**20):
            output.write(block)
        output.write(b"</spectrumList>\n</run>\n</mzML>\n")
        output.commit()
    return count


def write_folder(folder: Path, spectra: Iterable[Spectrum], per_file: int | None) -> int:
    """Write files of up to `per_file` spectra of one run into dated subfolders.

    Return the number of spectra.
    """
    count = 0
    for run, group in itertools.groupby(spectra, lambda spectrum: spectrum.run):
        scans = iter(group)
        for first in scans:
            rest = itertools.islice(scans, (per_file or _SCANS_PER_FILE) - 1)
            path = next(path for path in _names(folder, run, first.time_ns) if not path.exists())
            path.parent.mkdir(parents=True, exist_ok=True)
            count += write_file(path, itertools.chain([first], rest))
    return count


def _names(folder: Path, run: str, time_ns: int) -> Iterator[Path]:
    start = _EPOCH + timedelta(microseconds=time_ns // 1000)
    stem = re.sub(r"[^\w-]+", "_", run)[:80] + f"_{start:%Y%m%d_%H%M%S}"
    for number in itertools.count(1):
        yield folder / f"{start:%Y-%m-%d}" / f"{stem}{f'_{number}' if number > 1 else ''}.mzML"


def _term(number: int, name: str, value: object = "", unit: str = "") -> str:
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value="{value}"{unit}/>'


def _array(values: bytes, *terms: str) -> str:
    text = base64.b64encode(zlib.compress(values, 1)).decode()
    kind = "".join((*terms, _term(1000574, "zlib compression")))
    return f'<binaryDataArray encodedLength="{len(text)}">{kind}<binary>{text}</binary></binaryDataArray>'


def _element(spectrum: Spectrum, index: int, offset_us: int) -> str:
    if spectrum.mz is None:
        raise InputError(f"{spectrum.run}: TOF spectra cannot be written as mzML")
    setup = spectrum.setup
    mz, samples = spectrum.mz.astype("<f8").tobytes(), spectrum.samples.astype("<f4").tobytes()
    parts = (
        f'<spectrum index="{index}" id="scan={index + 1}" defaultArrayLength="{len(spectrum.mz)}">',
        _term(1000511, "ms level", 1),
        _term(1000130, "positive scan") if setup.polarity > 0 else _term(1000129, "negative scan"),
        _term(1000127, "centroid spectrum") if spectrum.centroided else _term(1000128, "profile spectrum"),
        '<scanList count="1"><scan>',
        _term(1000016, "scan start time", f"{offset_us / 1e6:.6f}", _SECOND),
        _term(1000800, "mass resolving power", setup.resolution_at_200) if setup.resolution_at_200 else "",
        f'<userParam name="scan duration" value="{spectrum.duration_s}" type="xsd:double"{_SECOND}/>',
        '</scan></scanList><binaryDataArrayList count="2">',
        _array(mz, _term(1000514, "m/z array"), _term(1000523, "64-bit float")),
        _array(samples, _term(1000515, "intensity array"), _term(1000521, "32-bit float")),
        "</binaryDataArrayList></spectrum>\n",
    )
    return "".join(parts)
