"""Sum the scans of one Orbitrap file, and find the peaks of each sum (Cai 2021, Sect. 2.1 to 2.5).

A peak is kept if it is far above the noise, or comes back to one place too often to be noise. Side lobes of
strong peaks are dropped, and so are the places that a peak strayed to in a few scans.

Limits for which no reason is given are empirical.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import gammainc

from ptrstream.campaign.survey.surveyed_sum import SurveyedSum
from ptrstream.config import Config
from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.average import PeakSum, ScanPeaks, add_scan, mean_peaks
from ptrstream.extract.orbitrap.extractor import SparseExtractor
from ptrstream.extract.orbitrap.ions import common_lock_mz
from ptrstream.extract.orbitrap.noise import noise_levels
from ptrstream.extract.orbitrap.peak_shape import fwhm_mz, local_maxima
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match
from ptrstream.model import Flag, Floats, Ints, Mask, Spectrum

# A sum is kept short, since noise peaks pile up in a long one and a short plume fades in it.
_MAX_SCANS, _MAX_PEAKS = 300, 1_000_000
# Overlaps are fitted only around so many of the highest peaks of each scan.
_FITTED_PEAKS = 200

# A peak of so many noise levels is always kept.
_SURE_NOISE_LEVELS = 8.0
# The most that the chance may be that noise gives such a peak at one place. A spectrum has some 10^6 places.
_MAX_CHANCE = 1e-8
# Peaks in less than this share of the scans are taken for noise. Their density is measured in up to so many
# parts of the spectrum, with so many peaks in each.
_NOISE_SCAN_SHARE, _MAX_NOISE_PARTS, _NOISE_PEAKS_PER_PART = 0.3, 32, 200
# A peak of the sum moves as others join it, so it gathers noise peaks from this many widths.
_GATHERING_FWHM = 1.5

# The instrument stores only what is about four standard deviations above its noise.
_SIGMAS_PER_NOISE_LEVEL = 4.0
_HEIGHT_ERROR = 0.01
# A side lobe may be this share of its peak at one width. In a real file the lobes are half of this, and
# noise lifts them by up to its level.
_LOBE_SHARE, _LOBE_REACH_FWHM = 0.03, 20.0
# A peak is a stray of one that is this close and is in so many times as many scans.
_STRAY_REACH_FWHM, _STRAY_SCAN_RATIO = 1.2, 1.5
# No scan separates a closer pair, so that is one peak in two places.
_ONE_PEAK_FWHM = 0.6

_AXIS_PPM, _PPM_PER_MZ_BEYOND_LOCKS, _STORED_AXIS_PPM = 0.3, 0.004, 5.0


def survey_scans(spectra: Iterable[Spectrum], config: Config) -> list[SurveyedSum]:
    """Return the peaks of each sum. A sum has scans of one polarity, which are all calibrated or all not.

    The scans are calibrated by the extractor itself, so that it will find each peak where the list says.
    """
    extractors: dict[int, SparseExtractor] = {}
    short_sum_ionss: dict[tuple[int, bool], list[tuple[ScanPeaks, float]]] = {}
    sums = []
    for spectrum in spectra:
        polarity = spectrum.setup.polarity
        if config.orbitrap.polarity not in (None, "positive" if polarity > 0 else "negative"):
            continue
        if polarity not in extractors:
            extractors[polarity] = SparseExtractor(config, (), "", spectrum)
        # There is no list yet to say where overlapped peaks are to be fitted.
        extractors[polarity].listed_ions.fit_near_mz = _mz_of_highest_peaks(spectrum)
        scan = extractors[polarity].scan(spectrum)
        kind = polarity, not scan.flags & Flag.UNCALIBRATED
        scans = short_sum_ionss.setdefault(kind, [])
        scans.append((scan, spectrum.duration_s))
        if len(scans) == _MAX_SCANS or sum(one.peaks.mz.size for one, _ in scans) > _MAX_PEAKS:
            sums.append(_peaks_of_sum(short_sum_ionss.pop(kind), *kind, config))
    sums += [_peaks_of_sum(scans, *kind, config) for kind, scans in short_sum_ionss.items()]
    return [one for one in sums if one]


def _mz_of_highest_peaks(spectrum: Spectrum) -> Floats:
    assert spectrum.mz is not None
    tops = local_maxima(spectrum.mz, np.maximum(spectrum.samples.astype(np.float64), 0.0))[0]
    return np.sort(tops.mz[np.argsort(-tops.height)[:_FITTED_PEAKS]])


def _peaks_of_sum(
    scans_and_durations: Sequence[tuple[ScanPeaks, float]], polarity: int, calibrated: bool, config: Config
) -> SurveyedSum | None:
    scans = [scan for scan, _ in scans_and_durations]
    seconds = sum(duration_s for _, duration_s in scans_and_durations)
    total = PeakSum()
    for scan in scans:
        total = add_scan(total, scan.peaks, scan.resolution_at_200)
    if not total.mz.size:
        return None
    mean = mean_peaks(total)
    noise_level = float(np.median([scan.noise for scan in scans if scan.peaks.mz.size]))
    fwhm = fwhm_mz(mean.mz, float(np.median([scan.resolution_at_200 for scan in scans])))
    # The peaks of all single scans, and the peak of the sum that each belongs to.
    single_mz = np.concatenate([scan.peaks.mz for scan in scans])
    single_height = np.concatenate([scan.peaks.height for scan in scans])
    belongs_to = nearest(mean.mz, single_mz)
    detections = np.maximum(np.bincount(belongs_to, minlength=mean.mz.size), 1)
    height_if_seen = total.height / detections

    kept = _is_beyond_chance(total, detections, fwhm) | (height_if_seen > _SURE_NOISE_LEVELS * noise_level)
    if config.orbitrap.noise != "keep":
        _, _, discriminator = noise_levels(mean, config.orbitrap.noise_percentile).at(mean.mz)
        kept &= mean.height > discriminator
    kept[kept] = ~_is_side_lobe(mean.mz[kept], height_if_seen[kept], fwhm[kept], noise_level)
    kept[kept] = ~_is_stray(mean.mz[kept], detections[kept], fwhm[kept])
    if not kept.any():
        return None

    noise_err = noise_level / _SIGMAS_PER_NOISE_LEVEL * np.sqrt(detections)
    height_err = np.hypot(noise_err, _HEIGHT_ERROR * total.height)
    pulls = single_height * (single_mz - mean.mz[belongs_to])
    mz_scatter = np.sqrt(np.bincount(belongs_to, pulls**2, mean.mz.size))
    peaks = SparsePeaks(mean.mz[kept], mean.height[kept])
    return SurveyedSum(
        mz=peaks.mz,
        mz_err=(np.maximum(mz_scatter, 0.5 * fwhm * height_err) / total.height)[kept],
        fwhm=fwhm[kept],
        area=peaks.height * seconds,
        area_err=height_err[kept] * seconds / total.scans,
        saturated=np.zeros(peaks.mz.size, bool),
        noise_mz=mean.mz[[0, -1]].astype(np.float32),
        # However many scans there are, what stays under the noise level in each of them is not stored.
        noise=np.full(2, 0.5 * noise_level * seconds, np.float32),
        polarity=polarity,
        seconds=seconds,
        calibration="lock masses" if calibrated else "",
        axis_ppm=_axis_error_ppm(peaks, scans, polarity, config) if calibrated else _STORED_AXIS_PPM,
        counted=False,
    )


def _is_beyond_chance(total: PeakSum, detections: Ints, fwhm: Floats) -> Mask:
    """Return which peaks come back to one place too often and too high for noise, which falls anywhere."""
    is_noise = detections < max(_NOISE_SCAN_SHARE * total.scans, 2)
    noise_peaks = is_noise.sum()
    # The width grows as mz**1.5, so this is the position counted in widths.
    position = -2.0 * total.mz / fwhm
    parts = int(np.clip(noise_peaks // _NOISE_PEAKS_PER_PART, 1, _MAX_NOISE_PARTS))
    edges = np.linspace(position[0] - 1.0, position[-1] + 1.0, parts + 1)
    per_part = np.histogram(position[is_noise], edges, weights=detections[is_noise])[0]
    expected = _GATHERING_FWHM * ((per_part + 1.0) / np.diff(edges))[np.searchsorted(edges[1:-1], position)]
    height = total.height / detections
    higher_noise_peaks = noise_peaks - np.searchsorted(np.sort(height[is_noise]), height)
    # gammainc(n, m) is the Poisson chance of n or more where m are expected.
    chance = gammainc(detections, expected) * (higher_noise_peaks + 1) / (noise_peaks + 1)
    return np.asarray(chance < _MAX_CHANCE)


def _is_side_lobe(mz: Floats, height: Floats, fwhm: Floats, noise_level: float) -> Mask:
    """Return the ripples that the Fourier transform leaves beside a strong peak. They fall with distance."""
    is_lobe = np.zeros(mz.size, bool)
    for k in np.flatnonzero(_LOBE_SHARE * height > 0.5 * noise_level):
        near = slice(*np.searchsorted(mz, mz[k] + _LOBE_REACH_FWHM * fwhm[k] * np.array([-1, 1])))
        lobe = _LOBE_SHARE * height[k] / np.maximum(np.abs(mz[near] - mz[k]) / fwhm[k], 1.0)
        is_lobe[near] |= height[near] < lobe + np.minimum(2.0 * lobe, noise_level)
    return is_lobe


def _is_stray(mz: Floats, detections: Ints, fwhm: Floats) -> Mask:
    """Return the places that a peak strayed to in a few scans. A row there would read that peak again."""
    starts, stops = (np.searchsorted(mz, mz + side * _STRAY_REACH_FWHM * fwhm) for side in (-1, 1))
    most_nearby = np.array([detections[start:stop].max() for start, stop in zip(starts, stops, strict=True)])
    is_stray = most_nearby > _STRAY_SCAN_RATIO * detections
    pairs = np.flatnonzero(np.diff(mz) < _ONE_PEAK_FWHM * fwhm[1:])
    is_stray[np.where(detections[pairs + 1] <= detections[pairs], pairs + 1, pairs)] = True
    return np.asarray(is_stray)


def _axis_error_ppm(peaks: SparsePeaks, scans: Sequence[ScanPeaks], polarity: int, config: Config) -> Floats:
    """Return the error of the axis at each peak.

    It grows beyond the outer lock masses, where the calibration is level but the true error is not.
    """
    locks = np.array(config.mass_axis.calibrant_mz or common_lock_mz(polarity))
    locks = locks[match(peaks, locks, config.orbitrap.tolerance_ppm) >= 0]
    beyond_mz = np.abs(peaks.mz - np.clip(peaks.mz, locks.min(), locks.max())) if locks.size else peaks.mz
    residuals = [scan.residual_ppm for scan in scans if np.isfinite(scan.residual_ppm)]
    return np.hypot(np.hypot(_AXIS_PPM, np.median(residuals or [0.0])), _PPM_PER_MZ_BEYOND_LOCKS * beyond_mz)
