"""Small mzML files, written without the product's own writer."""

import base64
import zlib

import numpy as np

START = "2024-06-01T12:00:00Z"
START_NS = 1_717_243_200 * 10**9
MZ = np.array([61.9880, 61.9882, 61.9884, 61.9886, 61.9888])


def term(number, name, value="", more=""):
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value="{value}" {more}/>'


def array(values, kind, dtype, packed):
    data = np.asarray(values, dtype).tobytes()
    text = base64.b64encode(zlib.compress(data) if packed else data).decode()
    width = term(1000523, "64-bit float") if dtype == "<f8" else term(1000521, "32-bit float")
    packing = term(1000574, "zlib compression") if packed else term(1000576, "no compression")
    return f"<binaryDataArray>{width}{packing}{kind}<binary>{text}</binary></binaryDataArray>"


def scan(index, level=1, sign=-1, mz=MZ, mode="profile", packed=True):
    """Return scan number `index`. Scans are 3 s apart, and their intensities are `index` + 1."""
    return (
        f'<spectrum index="{index}" id="scan={index}" defaultArrayLength="{len(mz)}">'
        + term(1000511, "ms level", level)
        + (term(1000129, "negative scan") if sign < 0 else term(1000130, "positive scan"))
        + term(1000128 if mode == "profile" else 1000127, f"{mode} spectrum")
        + "<scanList><scan>"
        + term(1000016, "scan start time", index / 20, 'unitCvRef="UO" unitAccession="UO:0000031"')
        + term(1000800, "mass resolving power", 120000)
        + "</scan></scanList><binaryDataArrayList>"
        + array(mz, term(1000514, "m/z array"), "<f8", packed)
        + array(np.full(len(mz), index + 1), term(1000515, "intensity array"), "<f4", packed)
        + "</binaryDataArrayList></spectrum>\n"
    )


def mzml(path, scans=3, start=START):
    scans = map(scan, range(scans)) if isinstance(scans, int) else scans
    stamp = f'startTimeStamp="{start}"' if start else ""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        '<?xml version="1.0" encoding="utf-8"?>\n<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">\n'
        f'<run id="r" {stamp}><spectrumList>\n{"".join(scans)}</spectrumList></run></mzML>\n',
        encoding="utf-8",
    )
    return path


def content(s):
    return s.time_ns, s.duration_s, s.mz.tolist(), s.samples.tolist(), s.centroided, s.setup, s.flags
