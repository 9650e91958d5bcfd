"""Run the engine on a scenario, and put its values beside the truth."""

import functools
import hashlib
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import ptrstream_sim
from ptrstream.engine import Engine
from ptrstream.model import Flag
from ptrstream_sim.instrument import Instrument

CACHE = Path(tempfile.gettempdir()) / "ptrstream-honesty"
ONLY_INFORM = (
    "k_assumed",
    "k_estimated",
    "beyond_curve",
    "scale_unknown",
    "time_zone_assumed",
    "intensity",
    "final",
)
DOUBT = sum(flag.value for flag in Flag if flag.name.lower() not in ONLY_INFORM)
_REPEAT_AN_IONS = int(Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED)


def doubts(result):
    """Return each ion's flags of doubt: its own, and those of the spectrum that do not repeat some ion's."""
    return (result.ion_flags.astype(np.int64) | (int(result.flags) & ~_REPEAT_AN_IONS)) & DOUBT


@dataclass(frozen=True)
class Recording:
    """A run of the engine. The arrays have the shape (spectra, listed ions). An unknown truth is NaN."""

    instrument: Instrument
    names: list
    mz: np.ndarray
    found: dict
    """By unit, ``cps`` or ``ppb``. So are `error` and `true`."""
    error: dict
    true: dict
    doubts: np.ndarray
    line_cps: np.ndarray
    """The true rates of all lines in the spectrum, with shape (spectra, lines)."""


def record(scenario, *, own_table=False, cache=False):
    """Return the `Recording` of a scenario. With `cache`, its spectra are kept on disk for the next time."""
    instrument = Instrument(scenario)
    peaks = None if own_table else [replace(peak, low=None, high=None) for peak in instrument.setup.peaks]
    engine = Engine(peaks=peaks, detect=False)
    spectra = _cached_spectra(instrument) if cache else (spectrum for spectrum, _ in instrument.run())
    results = [engine.process(spectrum) for spectrum in spectra]
    line_cps, truths = zip(*map(instrument.truth, range(scenario.spectra)), strict=True)
    names = [peak.name for peak in instrument.setup.peaks]
    columns = [ion.name for ion in results[0].method.ions]
    order = [columns.index(name) for name in names]

    def stacked(field):
        return np.array([getattr(result, field)[order] for result in results], np.float64)

    return Recording(
        instrument,
        names,
        np.array([peak.mz for peak in instrument.setup.peaks]),
        found={unit: stacked(unit) for unit in ("cps", "ppb")},
        error={unit: stacked(f"{unit}_err") for unit in ("cps", "ppb")},
        true={
            unit: np.array([[getattr(truth, unit).get(name, np.nan) for name in names] for truth in truths])
            for unit in ("cps", "ppb")
        },
        doubts=np.array([doubts(result)[order] for result in results]),
        line_cps=np.array(line_cps),
    )


def _cached_spectra(instrument):
    key = hashlib.sha256(_simulator_source() + instrument.scenario.model_dump_json().encode()).hexdigest()
    path = CACHE / f"{key[:24]}.npy"
    if path.exists():
        samples = np.load(path)
    else:
        samples = np.array([spectrum.samples for spectrum, _ in instrument.run()])
        CACHE.mkdir(exist_ok=True)
        # Another run must never read half a file.
        unfinished = path.with_suffix(f".{os.getpid()}.npy")
        np.save(unfinished, samples)
        unfinished.replace(path)
    return (instrument.spectrum(seq, row) for seq, row in enumerate(samples))


@functools.cache
def _simulator_source():
    return b"".join(path.read_bytes() for path in sorted(Path(ptrstream_sim.__file__).parent.glob("*.py")))
