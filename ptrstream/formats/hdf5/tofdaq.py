"""Describe a file in the HDF5 layout of TofDaq: Tofwerk instruments, and Ionicon's PTR-TOF 8000 and Qi."""

import math
import re
from datetime import tzinfo
from typing import Literal

import h5py

from ptrstream.formats.hdf5.access import attribute, number, numbers, positive, table, text
from ptrstream.formats.hdf5.channels import FileChannels, groups_holding, reactor_channels, read_channels
from ptrstream.formats.hdf5.chunks import WriteState
from ptrstream.formats.hdf5.layout import FileLayout, SpectrumTimes, duration_from_times, spectra_shape
from ptrstream.formats.hdf5.per_spectrum import find_per_spectrum
from ptrstream.formats.hdf5.setups import SetupSelector, mz_factors
from ptrstream.formats.hdf5.tofdaq_axis import read_axis, recorded_ranges
from ptrstream.formats.hdf5.tofdaq_time import read_clock
from ptrstream.formats.peak_lists.read import peaks_from_table
from ptrstream.model import MAX_PEAKS, Flag, InputError, Peak, Setup

SAMPLES = "FullSpectra/TofData"
_AXES = ("writes", "bufs", "segments", "samples")
_TDC = re.compile(r"TDC|Time ?Tagger|FAST ?Com|P788\d|MCS[68]|9353", re.IGNORECASE)
_ADC = re.compile(r"ADC|ADQ|SP Devices|Acqiris|AP2[04]0|U108\dA|U53\d\dA|SA2\d0|Ndigo", re.IGNORECASE)


def read_times(file: h5py.File, timezone: tzinfo | None) -> SpectrumTimes:
    """Find the times of the spectra. `timezone` is for old files, whose start time has no zone."""
    return read_clock(file, spectra_shape(file, SAMPLES, _AXES)[1], timezone)


def describe(file: h5py.File, run: str, timezone: tzinfo | None) -> FileLayout:
    """Read everything that holds for the whole file."""
    _, bufs, segments, length = spectra_shape(file, SAMPLES, _AXES)
    times = read_clock(file, bufs, timezone)
    stored = read_axis(file, bufs, length)
    groups = [name for name in groups_holding(file, "TwData", "TwInfo") if "PTR-Concentration" not in name]
    channels = read_channels(file, groups, "TwData", "TwInfo", bufs)
    notes = list(channels.notes)

    extractions, duration_s = _extractions_and_duration(file, segments)
    duration_s = duration_s or duration_from_times(file, times)
    interval_s = positive(file, "FullSpectra", "SampleInterval")
    if interval_s is not None and not 1e-13 <= interval_s <= 1e-3:
        interval_s = None
    single_ion = positive(file, "FullSpectra", "Single Ion Signal")
    # The samples are in mV, and the signal of a single ion is in mV ns.
    ions_per_unit = interval_s * 1e9 / single_ion if interval_s and single_ion else None

    if ions_per_unit is None:
        notes.append(
            "no SampleInterval or Single Ion Signal: cps and errors have an unknown scale, ppb does not"
        )
    if duration_s is None:
        notes.append("the duration of a spectrum is not stored: 1 s stands in, so cps has an unknown scale")
    if stored.positions is not None:
        notes.append("a trimmed copy: ions outside the m/z ranges that were kept have no values")
    if times.flags & Flag.TIME_ZONE_ASSUMED:
        notes.append("the start time has no zone and is taken as UTC: set instrument.timezone")

    base = Setup(
        detector=_detector(file),
        polarity=-1 if text(attribute(file, "/", "IonMode")).lower().startswith("neg") else 1,
        sample_interval_s=interval_s,
        scale_known=ions_per_unit is not None and duration_s is not None,
        recorded=None if stored.positions is None else recorded_ranges(stored.positions),
        peaks=_peaks(file),
        reactor_channels=reactor_channels(channels.reaction),
    )
    return FileLayout(
        name="tofdaq",
        run=run,
        samples=SAMPLES,
        length=length,
        clock=times,
        duration_s=duration_s or 1.0,
        extractions=extractions,
        ions_per_unit=ions_per_unit or 1.0,
        channels=channels,
        setups=_setups(file, base, channels),
        notes=tuple(notes),
        axis=stored.fixed,
        calibration=stored.per_write,
        saturation=find_per_spectrum(file, "FullSpectra/SaturationWarning", bufs, scalar=True),
        positions=stored.positions,
        scale_written=WriteState.NO if duration_s is None else WriteState.YES,
    )


def _extractions_and_duration(file: h5py.File, segments: int) -> tuple[int | None, float | None]:
    """Return the number of extractions in a spectrum, and the seconds that they take."""
    waveforms = positive(file, "/", "NbrWaveforms")
    blocks = (positive(file, "/", "NbrBlocks") or 1) * (positive(file, "/", "NbrMemories") or 1)
    period_ns = positive(file, "TimingData", "TofPeriod")
    block_ns = positive(file, "TimingData", "BlockPeriod")
    if waveforms and period_ns and block_ns and waveforms * segments * period_ns > 1.01 * block_ns:
        segments = 1  # A block has no room for that many in each segment, so the segments share them.
    extractions = waveforms * segments * blocks if waveforms else None
    duration_ns = extractions * period_ns if extractions and period_ns else (block_ns or 0) * blocks
    if extractions is None and period_ns:
        extractions = duration_ns / period_ns
    return (
        round(extractions) if extractions and 1 <= extractions < 2**53 else None,
        duration_ns / 1e9 if 1 <= duration_ns <= 1e15 else None,
    )


def _detector(file: h5py.File) -> Literal["tdc", "adc"] | None:
    hardware = text(attribute(file, "/", "DAQ Hardware"))
    if not hardware and "RawData" in file and isinstance(file["RawData"], h5py.Group):
        # A trimmed copy has lost its attributes, but the card still names a group.
        hardware = " ".join(map(text, file["RawData"]))
    return "tdc" if _TDC.search(hardware) else "adc" if _ADC.search(hardware) else None


def _peaks(file: h5py.File) -> tuple[Peak, ...]:
    """Read TofDaq's peak table, and add the multipliers and rate constants of Ionicon's table."""
    listed = table(file, "PeakData/PeakTable")
    ionicon = numbers(file, "PTR-Peaktable/Data", 2)
    columns = [] if ionicon is None or len(ionicon) < 6 else ionicon[:6, : MAX_PEAKS + 1].T.tolist()
    if listed is not None and listed.ndim == 1 and len(listed.dtype.names or ()) >= 4:
        rows = [
            (text(r[0]), number(r[1]), number(r[2]), number(r[3])) for r in listed[: MAX_PEAKS + 1].tolist()
        ]
    else:
        labels = table(file, "PTR-Peaktable/Info")
        names = [] if labels is None else map(text, labels.ravel().tolist())
        rows = [(name, c[2], c[1], c[3]) for name, c in zip(names, columns, strict=False)]
    if len(rows) > MAX_PEAKS:
        raise InputError(f"the peak table has more than the limit of {MAX_PEAKS:,} rows")

    by_mass = {round(column[2], 3): column for column in columns}
    merged = []
    for i, (label, mz, low, high) in enumerate(rows):
        column = columns[i] if len(columns) == len(rows) else None
        if column is None or (column[2] > 0 and abs(column[2] - mz) > 0.01):
            column = by_mass.get(round(mz, 3))
        multiplier, k = (x if 0 < x < math.inf else None for x in (column[4:6] if column else (0, 0)))
        merged.append((label, mz, low, high, multiplier, k))
    return peaks_from_table(merged)


def _setups(file: h5py.File, base: Setup, channels: FileChannels) -> SetupSelector:
    curve = numbers(file, "PTR-Transmission/Data", 2)
    transmissions = [] if curve is None or curve.shape[1] < 2 else [mz_factors(curve[:, 0], curve[:, 1])]
    settings = numbers(file, "PTR-PrimaryIonSettings/Data", 2)
    reagents = [] if settings is None else [mz_factors(c[:-1:2], c[1::2]) for c in settings.T[:256]]
    index = next((name for name in channels.reaction if name.lower().startswith("primion")), None)
    return SetupSelector(base, reagents, transmissions, index, None)
