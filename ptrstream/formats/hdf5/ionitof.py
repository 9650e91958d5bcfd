"""Describe a file in the HDF5 layout of IoniTOF, which current Ionicon instruments write."""

import contextlib
from datetime import tzinfo

import h5py
import numpy as np

from ptrstream.formats.hdf5.access import LIBRARY_ERRORS, number, numbers, positive, table, text
from ptrstream.formats.hdf5.channels import groups_holding, reactor_channels, read_channels
from ptrstream.formats.hdf5.chunks import SampleReader, WriteState
from ptrstream.formats.hdf5.ionitof_scale import ScaleEvidence, infer_scale, window_sums
from ptrstream.formats.hdf5.layout import (
    FileLayout,
    SpectrumTimes,
    duration_from_times,
    first_times,
    spectra_shape,
    stored_axis,
)
from ptrstream.formats.hdf5.per_spectrum import find_per_spectrum
from ptrstream.formats.hdf5.setups import MzFactors, SetupSelector, mz_factors
from ptrstream.formats.peak_lists.read import peaks_from_table
from ptrstream.model import MAX_PEAKS, Floats, InputError, MassAxis, Setup, Singles

SAMPLES = "SPECdata/Intensities"
_AXES = ("cycles", "bins")
_SECONDS_1904_TO_1970 = 2_082_844_800


def read_times(file: h5py.File, timezone: tzinfo | None) -> SpectrumTimes:
    """Find the times of the spectra. IoniTOF stores UTC, so `timezone` is not used."""
    spectra_shape(file, SAMPLES, _AXES)
    series = find_per_spectrum(file, "SPECdata/Times", None)
    if series is None or series.width < 3:
        raise InputError("SPECdata/Times: missing, or not four numbers for each cycle")
    return SpectrumTimes(series, 2, -_SECONDS_1904_TO_1970 * 10**9, first_may_be_zero=False, step_ns=1_000)


def describe(file: h5py.File, run: str, timezone: tzinfo | None) -> FileLayout:
    """Read everything that holds for the whole file."""
    times = read_times(file, timezone)
    groups = [name for name in groups_holding(file, "Data", "Info") if name.startswith("AddTraces/")]
    channels = read_channels(file, groups, "Data", "Info", None)
    notes = list(channels.notes)

    stated_s = _seconds(file, "Single Spec Duration (ms)", 1e3, longest_s=1e6)
    duration_s = stated_s or duration_from_times(file, times)
    period_s = _seconds(file, "Pulsing Period (ns)", 1e9, longest_s=1)
    interval_s = _seconds(file, "Timebin width (ps)", 1e12, longest_s=1e-3)
    dead_time_s = _seconds(file, "PoissonDeadTime (ns)", 1e9, longest_s=1e-3)
    extractions = round(duration_s / period_s) or None if duration_s and period_s else None
    if duration_s is None:
        notes.append("the duration of a spectrum is not stored: 1 s stands in")

    calibration = find_per_spectrum(file, "CALdata/Spectrum", None)
    if calibration is not None and calibration.width != 2:
        calibration = None
    from_calibrants = _axis_from_calibrants(file)
    peaks = _peak_rows(file)

    # The scale comes from the first spectrum only, because a live reader has no more than that.
    first, samples = _first_readable(file, times)
    axis = (
        calibration and stored_axis(*calibration.values(file, first, first + 1)[0].tolist())
    ) or from_calibrants
    traces, scale_written = _raw_traces(file, first, len(peaks))
    windows = np.array([row[2:] for row in peaks]).reshape(-1, 2)
    sums = np.zeros(len(peaks)) if axis is None else window_sums(samples, axis, windows)
    dead_bins = dead_time_s / interval_s if dead_time_s and interval_s else None
    scale = infer_scale(ScaleEvidence(samples, sums, traces, duration_s or 1.0, extractions, dead_bins))

    base = Setup(
        detector=scale.detector,
        sample_interval_s=interval_s,
        dead_time_s=dead_time_s,
        dead_time_corrected=scale.corrected,
        scale_known=scale.known and duration_s is not None,
        peaks=peaks_from_table((*row, None, None) for row in peaks),
        reactor_channels=reactor_channels(channels.reaction),
    )
    # The fifth and sixth channels of the reaction group hold the numbers of the active settings.
    reagent_channel, transmission_channel = (*channels.reaction, *[None] * 6)[4:6]
    reagents, transmissions = _settings(file, "PTR-PrimaryIons"), _settings(file, "PTR-Transmission")
    return FileLayout(
        name="ionitof",
        run=run,
        samples=SAMPLES,
        length=file[SAMPLES].shape[1],
        clock=times,
        duration_s=duration_s or 1.0,
        extractions=extractions,
        ions_per_unit=scale.ions_per_unit,
        channels=channels,
        setups=SetupSelector(base, reagents, transmissions, reagent_channel, transmission_channel),
        notes=(*notes, *scale.notes),
        axis=from_calibrants if calibration is None else axis,
        calibration=calibration,
        scale_written=WriteState.NO if duration_s is None else scale_written,
    )


def _first_readable(file: h5py.File, times: SpectrumTimes) -> tuple[int, Singles]:
    """Return the row and samples of the first spectrum or, if that is damaged, of one of the next."""
    reader = SampleReader(file, SAMPLES)

    def read(row: int) -> tuple[int, Singles]:
        inflate = reader.fetch(row)
        return row, np.zeros(1, np.float32) if inflate is None else inflate()

    try:
        return read(next((row for row, _ in first_times(file, times)), 0))
    except LIBRARY_ERRORS:
        for row, _ in first_times(file, times, 16)[1:]:
            with contextlib.suppress(*LIBRARY_ERRORS):
                return read(row)
        raise


def _seconds(file: h5py.File, name: str, per_second: float, longest_s: float) -> float | None:
    seconds = (positive(file, "/", name) or 0) / per_second
    return seconds if 1e-13 <= seconds <= longest_s else None


def _axis_from_calibrants(file: h5py.File) -> MassAxis | None:
    """Fit a mass axis to the stored m/z and sample index of the calibrants."""
    mapping = numbers(file, "CALdata/Mapping", 2)
    if mapping is None or mapping.shape[1] < 2:
        return None
    pairs = np.array(mz_factors(mapping[:, 0], mapping[:, 1]))
    if len(pairs) < 2:
        return None
    design = np.c_[np.sqrt(pairs[:, 0]), np.ones(len(pairs))]
    return stored_axis(*np.linalg.lstsq(design, pairs[:, 1])[0].tolist())


def _peak_rows(file: h5py.File) -> list[tuple[str, float, float, float]]:
    info = table(file, "TRACEdata/TraceInfo")
    if info is None or info.ndim != 2 or len(info) < 5:
        return []
    if info.shape[1] > MAX_PEAKS:
        raise InputError(f"TRACEdata/TraceInfo: more than the limit of {MAX_PEAKS:,} peaks")
    return [(text(a), number(b), number(c), number(d)) for a, b, c, d in info[1:5].T.tolist()]


def _raw_traces(file: h5py.File, row: int, count: int) -> tuple[Floats, WriteState]:
    series = find_per_spectrum(file, "TRACEdata/TraceRaw", None, max_width=MAX_PEAKS)
    if series is None or series.width != count:
        return np.zeros(count), WriteState.YES
    values, states = series.read(file, row, row + 1)
    return values[0], WriteState(states[0])


def _settings(file: h5py.File, group: str) -> list[MzFactors]:
    settings = numbers(file, f"{group}/Masses_Factors", 3)
    if settings is None or settings.shape[1] != 2:
        return []
    return [mz_factors(masses, factors) for masses, factors in settings[:256]]
