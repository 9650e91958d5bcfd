"""Encode spectra as the MQTT payloads of an IoniTOF server, as public readers describe them."""

import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ptrstream.model import Setup, Spectrum
from ptrstream_sim.writers import peak_table
from ptrstream_sim.writers.base import padded
from ptrstream_sim.writers.ionitof import (
    CALIBRANTS_MZ,
    SECONDS_1904_TO_1970,
    as_square_root,
    channel_groups,
    traces_cps,
)


def cycle_payload(spectrum: Spectrum, cycle: int, elapsed_s: float) -> bytes:
    """Encode one spectrum, with its samples in cps. Cycles count from 1, and 0 means idle."""
    since_1904_s = (spectrum.time_ns + SECONDS_1904_TO_1970 * 10**9) / 10**9
    times = np.array([cycle, cycle, since_1904_s, elapsed_s, 0, 0], ">f8").tobytes()
    in_cps = spectrum.samples.astype(np.float64) * (spectrum.ions_per_unit / spectrum.duration_s)
    axis = spectrum.axis and as_square_root(spectrum.axis)
    columns = peak_table.columns(spectrum.setup.peaks if axis else ())
    raw = traces_cps(spectrum, axis, columns[1:3]) if axis else np.zeros(0)

    parts = [times, _array(in_cps), _array([]), _array([[]])]
    parts += [times, _array([raw]), *[_array([])] * 4, _strings([]), _array(columns[0])]
    groups = list(channel_groups(spectrum))
    parts.append(_count(len(groups)))
    for group, names, rows in groups:
        parts += [_string(group), _strings(rows[0]), _strings(rows[1] if len(rows) > 1 else [])]
        parts += [
            _array([spectrum.channels.get(name, 0.0) for name in names]),
            _array([1] * len(names), "u1"),
        ]
        parts += [_count(len(names)), bytes(16 * len(names))]
    calibrants_mz, parameters = (list(CALIBRANTS_MZ), [axis.a, axis.b]) if axis else ([], [])
    bins = [axis.index(mz) for mz in calibrants_mz] if axis else []
    parts += [_array(numbers, ">f8") for numbers in (calibrants_mz, bins, parameters)]
    parts.append(_array([parameters], ">f8"))
    return b"".join([*parts, bytes(2)])


def settings_payload(setup: Setup) -> bytes:
    """Encode the active settings. Each is followed by an unused place."""
    unused = [[0.0] * 10] * 2
    reagents = [padded(((r.mz, r.factor) for r in setup.reagents), 10).T.tolist(), unused]
    transmissions = [padded(setup.transmission, 10).T.tolist(), unused]
    value = {
        "PISets": {
            "PiSets": [
                {"PriIonSetName": "Active" * any(mz), "PriIonSetMasses": mz, "PriIonSetMultiplier": factors}
                for mz, factors in reagents
            ]
        },
        "TransSets": {
            "Transsets": [
                {"Name": "Active" * any(mz), "Mass": mz, "Value": factors} for mz, factors in transmissions
            ]
        },
    }
    return json.dumps({"DataElement": {"Value": value}}).encode("ascii")


def _count(count: int) -> bytes:
    return count.to_bytes(4)


def _array(values: ArrayLike, dtype: str = ">f4") -> bytes:
    array = np.asarray(values, dtype)
    return b"".join([*map(_count, array.shape), array.tobytes()])


def _string(text: str) -> bytes:
    encoded = text.encode("latin-1", "replace")
    return _count(len(encoded)) + encoded


def _strings(texts: Sequence[str]) -> bytes:
    return b"".join([_count(len(texts)), *map(_string, texts)])
