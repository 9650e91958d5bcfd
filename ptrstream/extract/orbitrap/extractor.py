"""All that is learnt from the scans of one polarity, and the way from their average to signals."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ptrstream.config import Config
from ptrstream.extract.orbitrap import peaks as steps
from ptrstream.extract.orbitrap.average import Average, ScanPeaks
from ptrstream.extract.orbitrap.ions import (
    common_lock_mz,
    default_peaks,
    exact_reagent_mz,
    recognise_reagents,
)
from ptrstream.extract.orbitrap.locks import Locks
from ptrstream.extract.orbitrap.series import Series
from ptrstream.extract.view import INTACT, PointView
from ptrstream.model import NO_FLAGS, Basis, Flag, Floats, Peak, Reagent, Signals, Spectrum

_NEW_RESOLUTION_SHARE = 0.2
_DYNAMIC_RANGE = 1e4


class _Shown(NamedTuple):
    """What a view needs of the last result. A saved state has zeros in place of the arrays."""

    intact: Floats
    time_ns: int
    total: steps.Total
    error: float
    profile: tuple[Floats, Floats] | None

    @classmethod
    def of(cls, average: Average) -> _Shown:
        return cls(INTACT, average.start_ns, average.total, average.error, average.profile)


class SparseExtractor:
    SCRATCH = ("last", "_shown")

    def __init__(
        self, config: Config, listed: tuple[Peak, ...] | None, chemistry: str, first: Spectrum
    ) -> None:
        self._settings, self._polarity = config.orbitrap, first.setup.polarity
        named = config.mass_axis.calibrant_mz
        self._locks = Locks(np.array(named) if named else common_lock_mz(self._polarity), named=bool(named))
        self._resolution = math.nan
        self._range_mz = (math.inf, -math.inf)
        if listed is None:
            listed = first.setup.peaks or default_peaks(self._polarity)
        given = config.reagent.ions or [(one.mz, one.factor) for one in first.setup.reagents]
        reagents = tuple(Reagent(exact_reagent_mz(mz, self._polarity), factor) for mz, factor in given)
        self._set_basis(Basis(listed, reagents, first.setup.transmission, chemistry=chemistry, counted=False))
        self.last = steps.SparsePeaks(np.zeros(0), np.zeros(0))
        """The peaks of the last result, after denoising."""
        self._shown: _Shown | None = None

    def inherit(self, old: SparseExtractor) -> None:
        self._resolution, self._range_mz = old._resolution, old._range_mz
        if np.array_equal(self._locks.mz, old._locks.mz):
            self._locks = old._locks

    def resume(self) -> None:
        """After a long gap, in which the instrument may have been tuned or given another scan range."""
        self._locks.forget()
        self._range_mz = (math.inf, -math.inf)

    def scan(self, spectrum: Spectrum) -> ScanPeaks:
        mz, intensity, flags = _sound_points(spectrum)
        if mz.size:
            self._range_mz = min(self._range_mz[0], float(mz[0])), max(self._range_mz[1], float(mz[-1]))
        flags |= self._follow_resolution(spectrum, mz, intensity)
        found = steps.find_peaks(
            mz, intensity, self._resolution, centroided=spectrum.centroided, near=self.series.near
        )
        levels = steps.noise_levels(found, self._settings.noise_percentile)
        if levels.mz.size:
            noise, discriminator = float(levels.mean.mean()), float(levels.discriminator.mean())
        elif found.mz.size:
            noise, discriminator = float(min(found.height.min(), found.height.max() / _DYNAMIC_RANGE)), 0.0
        else:
            noise = discriminator = 0.0
        axis_flags, residual_ppm = self._locks.follow(found, discriminator, self._settings)
        found = steps.calibrated(found, self._locks.calibration)
        profile = None
        if not spectrum.centroided:
            true_mz, _ = steps.calibrated(steps.SparsePeaks(mz, intensity), self._locks.calibration)
            profile = true_mz, intensity
        return ScanPeaks(found, noise, self._resolution, flags | axis_flags, residual_ppm, profile)

    def view(self, under_way: Average | None) -> PointView | None:
        shown = self._shown
        if shown is None or not shown.intact[0]:
            if under_way is None:
                return None
            shown = _Shown.of(under_way)
        mean = steps.mean_peaks(shown.total)
        levels = steps.noise_levels(mean, self._settings.noise_percentile)
        kept = steps.denoise(mean, levels, self._settings.noise)
        heights, _, ion_flags = self.series.read(kept, shown.error, self._resolution, self._range_mz)
        edges, centres = self.series.places(kept)
        listed = slice(len(self.basis.peaks))
        return PointView(
            time_ns=shown.time_ns,
            spectra=shown.total.scans,
            chemistry=self.basis.chemistry,
            sticks=(mean.mz, mean.height),
            # One from a saved state is blank.
            profile=shown.profile if shown.profile and shown.profile[0].any() else None,
            threshold=(levels.mz, levels.discriminator),
            peaks=self.basis.peaks,
            mz=self.series.mz[listed],
            edges=edges[:, listed],
            centre=centres[listed],
            fwhm=steps.fwhm_mz(self.series.mz[listed], self._resolution),
            height=heights[listed],
            ion_flags=ion_flags[listed],
        )

    def signals(self, average: Average) -> Signals:
        self._shown = _Shown.of(average)
        mean = steps.mean_peaks(average.total)
        levels = steps.noise_levels(mean, self._settings.noise_percentile)
        self.last = steps.denoise(mean, levels, self._settings.noise)
        if not self.basis.reagents:
            clear = steps.denoise(mean, levels)
            if found := recognise_reagents(clear, self._polarity, self._settings.tolerance_ppm):
                self._set_basis(
                    dataclasses.replace(self.basis, reagents=tuple(Reagent(mz, 1.0) for mz in found))
                )
        heights, errors, ion_flags = self.series.read(
            self.last, average.error, self._resolution, self._range_mz
        )
        if not mean.mz.size:
            # Not even noise: nothing was measured.
            heights[:], errors[:], ion_flags[:] = np.nan, np.nan, Flag.NOT_RECORDED
        instrument = {"resolution": self._resolution, "scans": float(average.total.scans)}
        instrument["drift_ppm"] = float(self._locks.calibration.ppm(np.array([100.0]))[0])
        if levels.mz.size:
            instrument["noise_level"] = float(levels.mean.mean())
            instrument["discriminator_level"] = float(levels.discriminator.mean())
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
        self.series = Series(targets, self._polarity, self._settings.tolerance_ppm)

    def _follow_resolution(self, spectrum: Spectrum, mz: Floats, intensity: Floats) -> Flag:
        if self._settings.resolution_at_200:
            self._resolution = self._settings.resolution_at_200
            return NO_FLAGS
        measured = math.nan if spectrum.centroided else steps.measure_resolution(mz, intensity)
        if math.isfinite(measured):
            # A large change is another setting of the instrument.
            steady = abs(measured / self._resolution - 1) < 0.2
            self._resolution = (
                self._resolution + _NEW_RESOLUTION_SHARE * (measured - self._resolution)
                if steady
                else measured
            )
            return NO_FLAGS
        self._resolution = spectrum.setup.resolution_at_200 or steps.ASSUMED_RESOLUTION
        return NO_FLAGS if spectrum.setup.resolution_at_200 else Flag.SHAPE_ASSUMED


def _sound_points(spectrum: Spectrum) -> tuple[Floats, Floats, Flag]:
    assert spectrum.mz is not None
    mz, intensity = spectrum.mz, spectrum.samples.astype(np.float64) * spectrum.ions_per_unit
    sound = np.isfinite(mz) & np.isfinite(intensity) & (mz > 0)
    order = np.flatnonzero(sound)[np.argsort(mz[sound], kind="stable")]
    return mz[order], np.maximum(intensity[order], 0.0), NO_FLAGS if sound.all() else Flag.BAD_SAMPLES
