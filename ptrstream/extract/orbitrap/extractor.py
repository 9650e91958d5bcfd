"""Run all steps of the method for the scans of one polarity."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ptrstream.config import Config
from ptrstream.extract.orbitrap.average import PeakSum, ScanAverage, ScanPeaks, mean_peaks
from ptrstream.extract.orbitrap.calibration import LockMassTracker
from ptrstream.extract.orbitrap.ions import (
    common_lock_mz,
    default_peaks,
    exact_reagent_mz,
    recognise_reagents,
)
from ptrstream.extract.orbitrap.listed_ions import ListedIonReader
from ptrstream.extract.orbitrap.noise import denoise, noise_levels
from ptrstream.extract.orbitrap.peak_fit import find_peaks
from ptrstream.extract.orbitrap.peak_shape import ASSUMED_RESOLUTION, fwhm_mz, measure_resolution
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.extract.view import INTACT, PointView
from ptrstream.model import NO_FLAGS, Basis, Flag, Floats, Peak, Reagent, Signals, Spectrum

_RESOLUTION_SMOOTHING = 0.2
"""The weight of a new scan in the running mean of the resolution. Empirical."""
_MAX_RESOLUTION_DRIFT = 0.2
"""A larger relative change of the resolution is a new setting, and is taken at once. Empirical."""
_DYNAMIC_RANGE = 1e4
"""Without a noise band, the lowest peak is the noise level, but at most the highest divided by this."""
_DRIFT_REPORTED_AT_MZ = 100.0


class _PlotData(NamedTuple):
    """This is what the plot needs of the last result. A saved state has zeros in place of its arrays."""

    intact: Floats
    time_ns: int
    total: PeakSum
    error: float
    profile: tuple[Floats, Floats] | None

    @classmethod
    def of(cls, average: ScanAverage) -> _PlotData:
        return cls(INTACT, average.start_ns, average.total, average.error, average.profile)


class SparseExtractor:
    """This turns the scans of one polarity into signals. It keeps their calibration and resolution."""

    SCRATCH = ("last_peaks", "_plot_data")

    def __init__(
        self, config: Config, listed: tuple[Peak, ...] | None, chemistry: str, first: Spectrum
    ) -> None:
        """`listed` is the peak list, or None for the default one. `first` is the first scan."""
        self._settings, self._polarity = config.orbitrap, first.setup.polarity
        named = config.mass_axis.calibrant_mz
        self._locks = LockMassTracker(
            np.array(named) if named else common_lock_mz(self._polarity), named_by_user=bool(named)
        )
        self._resolution = math.nan
        self._range_mz = (math.inf, -math.inf)
        if listed is None:
            listed = first.setup.peaks or default_peaks(self._polarity)
        given = config.reagent.ions or [(one.mz, one.factor) for one in first.setup.reagents]
        reagents = tuple(Reagent(exact_reagent_mz(mz, self._polarity), factor) for mz, factor in given)
        self._set_basis(Basis(listed, reagents, first.setup.transmission, chemistry=chemistry, counted=False))
        self.last_peaks = SparsePeaks(np.zeros(0), np.zeros(0))
        """The peaks of the last result, after denoising."""
        self._plot_data: _PlotData | None = None

    def inherit(self, old: SparseExtractor) -> None:
        """Take over what `old` has measured, after a change of the config."""
        self._resolution, self._range_mz = old._resolution, old._range_mz
        if np.array_equal(self._locks.mz, old._locks.mz):
            self._locks = old._locks

    def resume(self) -> None:
        """Carry on after a long gap, in which the tuning or the scan range may have changed."""
        self._locks.forget()
        self._range_mz = (math.inf, -math.inf)

    def scan(self, spectrum: Spectrum) -> ScanPeaks:
        """Find and calibrate the peaks of one scan."""
        mz, intensity, flags = _valid_points(spectrum)
        if mz.size:
            self._range_mz = min(self._range_mz[0], float(mz[0])), max(self._range_mz[1], float(mz[-1]))
        flags |= self._update_resolution(spectrum, mz, intensity)
        found = find_peaks(
            mz, intensity, self._resolution, centroided=spectrum.centroided, near=self.listed_ions.fit_near_mz
        )
        noise_by_mz = noise_levels(found, self._settings.noise_percentile)
        if noise_by_mz.mz.size:
            noise, discriminator = float(noise_by_mz.mean.mean()), float(noise_by_mz.discriminator.mean())
        elif found.mz.size:
            noise, discriminator = float(min(found.height.min(), found.height.max() / _DYNAMIC_RANGE)), 0.0
        else:
            noise = discriminator = 0.0
        axis_flags, residual_ppm = self._locks.update(found, discriminator, self._settings)
        calibration = self._locks.calibration
        found = SparsePeaks(calibration.true_mz(found.mz), found.height)
        profile = None if spectrum.centroided else (calibration.true_mz(mz), intensity)
        return ScanPeaks(found, noise, self._resolution, flags | axis_flags, residual_ppm, profile)

    def view(self, unfinished: ScanAverage | None) -> PointView | None:
        """Return the last result's spectrum for the plot. If there is none, use the `unfinished` average."""
        plotted = self._plot_data
        if plotted is None or not plotted.intact[0]:
            if unfinished is None:
                return None
            plotted = _PlotData.of(unfinished)
        mean = mean_peaks(plotted.total)
        noise_by_mz = noise_levels(mean, self._settings.noise_percentile)
        kept = denoise(mean, noise_by_mz, self._settings.noise)
        heights, _, ion_flags = self.listed_ions.read(kept, plotted.error, self._resolution, self._range_mz)
        edges, centres = self.listed_ions.search_windows(kept)
        listed = slice(len(self.basis.peaks))
        return PointView(
            time_ns=plotted.time_ns,
            spectra=plotted.total.scans,
            chemistry=self.basis.chemistry,
            sticks=(mean.mz, mean.height),
            # A profile from a saved state holds only zeros.
            profile=plotted.profile if plotted.profile and plotted.profile[0].any() else None,
            threshold=(noise_by_mz.mz, noise_by_mz.discriminator),
            peaks=self.basis.peaks,
            mz=self.listed_ions.mz[listed],
            edges=edges[:, listed],
            centre=centres[listed],
            fwhm=fwhm_mz(self.listed_ions.mz[listed], self._resolution),
            height=heights[listed],
            ion_flags=ion_flags[listed],
        )

    def signals(self, average: ScanAverage) -> Signals:
        """Remove the noise from a finished average, and read the signals of the listed ions."""
        self._plot_data = _PlotData.of(average)
        mean = mean_peaks(average.total)
        noise_by_mz = noise_levels(mean, self._settings.noise_percentile)
        self.last_peaks = denoise(mean, noise_by_mz, self._settings.noise)
        if not self.basis.reagents:
            clear = denoise(mean, noise_by_mz)
            if found := recognise_reagents(clear, self._polarity, self._settings.tolerance_ppm):
                self._set_basis(
                    dataclasses.replace(self.basis, reagents=tuple(Reagent(mz, 1.0) for mz in found))
                )
        heights, errors, ion_flags = self.listed_ions.read(
            self.last_peaks, average.error, self._resolution, self._range_mz
        )
        if not mean.mz.size:
            # There are not even noise peaks, so nothing was measured.
            heights[:], errors[:], ion_flags[:] = np.nan, np.nan, Flag.NOT_RECORDED
        instrument = {"resolution": self._resolution, "scans": float(average.total.scans)}
        instrument["drift_ppm"] = float(self._locks.calibration.ppm(np.array([_DRIFT_REPORTED_AT_MZ]))[0])
        if noise_by_mz.mz.size:
            instrument["noise_level"] = float(noise_by_mz.mean.mean())
            instrument["discriminator_level"] = float(noise_by_mz.discriminator.mean())
        listed = len(self.basis.peaks)
        return Signals(
            run=average.run,
            seq=average.seq,
            time_ns=average.start_ns,
            duration_s=average.duration_s,
            flags=average.flags
            | Flag.INTENSITY
            | Flag(int(np.bitwise_or.reduce(ion_flags))) & Flag.UNRESOLVED,
            axis=None,
            residual_ppm=average.residual_ppm,
            basis=self.basis,
            cps=heights[:listed].astype(np.float32),
            cps_err=errors[:listed].astype(np.float32),
            ion_flags=ion_flags[:listed],
            reagent_cps=heights[listed:].astype(np.float32),
            reagent_cps_err=errors[listed:].astype(np.float32),
            instrument=instrument,
            channels=average.channels,
        )

    def _set_basis(self, basis: Basis) -> None:
        self.basis = basis
        targets = (*basis.peaks, *(Peak("", reagent.mz) for reagent in basis.reagents))
        self.listed_ions = ListedIonReader(targets, self._polarity, self._settings.tolerance_ppm)

    def _update_resolution(self, spectrum: Spectrum, mz: Floats, intensity: Floats) -> Flag:
        """Take the resolution from the config, else from the profile, else from the file, else assume it."""
        if self._settings.resolution_at_200:
            self._resolution = self._settings.resolution_at_200
            return NO_FLAGS
        measured = math.nan if spectrum.centroided else measure_resolution(mz, intensity)
        if math.isfinite(measured):
            steady = abs(measured / self._resolution - 1) < _MAX_RESOLUTION_DRIFT
            self._resolution = (
                self._resolution + _RESOLUTION_SMOOTHING * (measured - self._resolution)
                if steady
                else measured
            )
            return NO_FLAGS
        self._resolution = spectrum.setup.resolution_at_200 or ASSUMED_RESOLUTION
        return NO_FLAGS if spectrum.setup.resolution_at_200 else Flag.SHAPE_ASSUMED


def _valid_points(spectrum: Spectrum) -> tuple[Floats, Floats, Flag]:
    """Return the m/z and intensity of the valid points, sorted by m/z, and a flag if any was invalid."""
    assert spectrum.mz is not None
    mz, intensity = spectrum.mz, spectrum.samples.astype(np.float64) * spectrum.ions_per_unit
    valid = np.isfinite(mz) & np.isfinite(intensity) & (mz > 0)
    order = np.flatnonzero(valid)[np.argsort(mz[valid], kind="stable")]
    return mz[order], np.maximum(intensity[order], 0.0), NO_FLAGS if valid.all() else Flag.BAD_SAMPLES
