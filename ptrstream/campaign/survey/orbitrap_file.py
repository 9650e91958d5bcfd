"""The part of a survey that is done for each Orbitrap file on its own (Cai 2021, Sect. 2.1 to 2.5)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import gammainc

from ptrstream.campaign.survey.sighting import Sighting
from ptrstream.config import Config
from ptrstream.extract.orbitrap import peaks as steps
from ptrstream.extract.orbitrap.average import ScanPeaks
from ptrstream.extract.orbitrap.extractor import SparseExtractor
from ptrstream.extract.orbitrap.ions import common_lock_mz
from ptrstream.model import Flag, Floats, Ints, Mask, Spectrum

# A sum is kept short, since noise peaks pile up in a long one and a short plume fades in it.
_MOST_SCANS, _MOST_PEAKS = 300, 1_000_000
_FITTED = 200
# That noise gives such a peak at one place. A spectrum has some 10^6 places.
_CHANCE = 1e-8
_SURE_LEVELS = 8.0
# The instrument stores only what is about four standard deviations above its noise.
_SIGMAS_IN_LEVEL = 4.0
_HEIGHT_ERROR = 0.01
# At one width. In a real file they are half of this, and noise lifts them by up to its level.
_LOBE_SHARE, _LOBE_REACH_WIDTHS = 0.03, 20.0
_SPLINTER_WIDTHS, _ONE_PEAK_WIDTHS = 1.2, 0.6
_AXIS_PPM, _PPM_PER_MZ_BEYOND_LOCKS, _STORED_AXIS_PPM = 0.3, 0.004, 5.0


def sight(spectra: Iterable[Spectrum], config: Config) -> list[Sighting]:
    """One sighting for each stretch of scans of one polarity.

    The scans are calibrated by the extractor itself, so that it will find each peak where the list says.
    """
    extractors: dict[int, SparseExtractor] = {}
    waiting: dict[tuple[int, bool], list[tuple[ScanPeaks, float]]] = {}
    found = []
    for spectrum in spectra:
        polarity = spectrum.setup.polarity
        if config.orbitrap.polarity not in (None, "positive" if polarity > 0 else "negative"):
            continue
        if polarity not in extractors:
            extractors[polarity] = SparseExtractor(config, (), "", spectrum)
        # There is no list yet to say where overlapped peaks are to be fitted.
        extractors[polarity].series.near = _highest(spectrum)
        scan = extractors[polarity].scan(spectrum)
        kind = polarity, not scan.flags & Flag.UNCALIBRATED
        scans = waiting.setdefault(kind, [])
        scans.append((scan, spectrum.duration_s))
        if len(scans) == _MOST_SCANS or sum(one.peaks.mz.size for one, _ in scans) > _MOST_PEAKS:
            found.append(_examine(waiting.pop(kind), *kind, config))
    found += [_examine(scans, *kind, config) for kind, scans in waiting.items()]
    return [one for one in found if one]


def _highest(spectrum: Spectrum) -> Floats:
    assert spectrum.mz is not None
    tops = steps.local_maxima(spectrum.mz, np.maximum(spectrum.samples.astype(np.float64), 0.0))[0]
    return np.sort(tops.mz[np.argsort(-tops.height)[:_FITTED]])


def _examine(
    timed: Sequence[tuple[ScanPeaks, float]], polarity: int, calibrated: bool, config: Config
) -> Sighting | None:
    scans, seconds = [scan for scan, _ in timed], sum(duration_s for _, duration_s in timed)
    total = steps.Total()
    for scan in scans:
        total = steps.add_scan(total, scan.peaks, scan.resolution_at_200)
    if not total.mz.size:
        return None
    mean, level = steps.mean_peaks(total), float(np.median([one.noise for one in scans if one.peaks.mz.size]))
    resolution = float(np.median([scan.resolution_at_200 for scan in scans]))
    fwhm = steps.fwhm_mz(mean.mz, resolution)
    each = steps.SparsePeaks(*(np.concatenate([scan.peaks[field] for scan in scans]) for field in range(2)))
    place = steps.nearest(mean.mz, each.mz)
    count = np.maximum(np.bincount(place, minlength=mean.mz.size), 1)
    kept = _beyond_chance(total, count, resolution) | (total.height / count > _SURE_LEVELS * level)
    if config.orbitrap.noise != "keep":
        kept &= mean.height > steps.noise_levels(mean, config.orbitrap.noise_percentile).at(mean.mz)[2]
    kept[kept] = ~_side_lobes(mean.mz[kept], (total.height / count)[kept], fwhm[kept], level)
    kept[kept] = ~_splinters(mean.mz[kept], count[kept], fwhm[kept])
    if not kept.any():
        return None
    error = np.hypot(level / _SIGMAS_IN_LEVEL * np.sqrt(count), _HEIGHT_ERROR * total.height)
    scatter = np.sqrt(np.bincount(place, (each.height * (each.mz - mean.mz[place])) ** 2, mean.mz.size))
    peaks = steps.SparsePeaks(mean.mz[kept], mean.height[kept])
    return Sighting(
        mz=peaks.mz,
        mz_err=(np.maximum(scatter, 0.5 * fwhm * error) / total.height)[kept],
        fwhm=fwhm[kept],
        area=peaks.height * seconds,
        area_err=error[kept] * seconds / total.scans,
        saturated=np.zeros(peaks.mz.size, bool),
        noise_mz=mean.mz[[0, -1]].astype(np.float32),
        # However many scans there are, what stays under the level in each of them is not stored.
        noise=np.full(2, 0.5 * level * seconds, np.float32),
        polarity=polarity,
        seconds=seconds,
        calibration="lock masses" if calibrated else "",
        axis_ppm=_axis_ppm(peaks, scans, polarity, config) if calibrated else _STORED_AXIS_PPM,
        counted=False,
    )


def _beyond_chance(total: steps.Total, count: Ints, resolution_at_200: float) -> Mask:
    """Noise peaks fall anywhere, so an ion shows by coming back to one place, and by its height there."""
    stray = count < max(0.3 * total.scans, 2)
    widths = -2.0 * total.mz / steps.fwhm_mz(total.mz, resolution_at_200)
    parts = int(np.clip(stray.sum() // 200, 1, 32))
    edges = np.linspace(widths[0] - 1.0, widths[-1] + 1.0, parts + 1)
    per_width = (np.histogram(widths[stray], edges, weights=count[stray])[0] + 1.0) / np.diff(edges)
    # A peak of the sum moves as others join it, so it gathers from more than one width.
    expected = 1.5 * per_width[np.searchsorted(edges[1:-1], widths)]
    height = total.height / count
    higher = stray.sum() - np.searchsorted(np.sort(height[stray]), height)
    return np.asarray(gammainc(count, expected) * (higher + 1) / (stray.sum() + 1) < _CHANCE)


def _side_lobes(mz: Floats, height: Floats, fwhm: Floats, level: float) -> Mask:
    """The ripples that the Fourier transform leaves beside a strong peak. They fall with the distance."""
    lobes = np.zeros(mz.size, bool)
    for k in np.flatnonzero(_LOBE_SHARE * height > 0.5 * level):
        near = slice(*np.searchsorted(mz, mz[k] + _LOBE_REACH_WIDTHS * fwhm[k] * np.array([-1, 1])))
        lobe = _LOBE_SHARE * height[k] / np.maximum(np.abs(mz[near] - mz[k]) / fwhm[k], 1.0)
        lobes[near] |= height[near] < lobe + np.minimum(2.0 * lobe, level)
    return lobes


def _splinters(mz: Floats, count: Ints, fwhm: Floats) -> Mask:
    """The few scans in which a peak strayed from its place. A row there would read that peak again."""
    starts, stops = (np.searchsorted(mz, mz + way * _SPLINTER_WIDTHS * fwhm) for way in (-1, 1))
    rare = np.array([count[a:b].max() for a, b in zip(starts, stops, strict=True)]) > 1.5 * count
    # No scan separates a closer pair, so that is one peak shared out.
    pairs = np.flatnonzero(np.diff(mz) < _ONE_PEAK_WIDTHS * fwhm[1:])
    rare[pairs + (count[pairs + 1] <= count[pairs])] = True
    return np.asarray(rare)


def _axis_ppm(peaks: steps.SparsePeaks, scans: Sequence[ScanPeaks], polarity: int, config: Config) -> Floats:
    """The calibration is level beyond the outer lock masses, where the true error goes on changing."""
    locks = np.array(config.mass_axis.calibrant_mz or common_lock_mz(polarity))
    locks = locks[steps.match(peaks, locks, config.orbitrap.tolerance_ppm) >= 0]
    beyond = np.abs(peaks.mz - np.clip(peaks.mz, locks.min(), locks.max())) if locks.size else peaks.mz
    residuals = [scan.residual_ppm for scan in scans if np.isfinite(scan.residual_ppm)]
    return np.hypot(np.hypot(_AXIS_PPM, np.median(residuals or [0.0])), _PPM_PER_MZ_BEYOND_LOCKS * beyond)
