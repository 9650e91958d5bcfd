"""Learn the detector's echoes and undershoot from the tallest peaks of a sum of spectra.

The detector's response comes after the same delay, in samples, behind every peak, and it has the same share
of each. Real ions do not: the distance between two masses shrinks as the m/z grows. So a bump is an echo if
two peaks of different m/z have it alike, and far more of the tallest have it than clearly lack it. If only
the very tallest have it, it is an afterpulse. A dip below the baseline is an undershoot if two peaks have it
alike, or if it goes below zero, which no ions can explain.

The constants are empirical, unless they give a reason.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum
from ptrstream.extract.tof.response import Afterpulse, DetectorResponse, Echo
from ptrstream.model import Floats, Ints, Mask, Singles

_PEAKS, _CANDIDATE_BLOCKS = 8, 256
# A smaller peak, in units of the variance-to-mean ratio, could show only a response that no detector has.
_LEAST_IONS = 2000.0
# The response is sought up to this delay, which is 400 ns at 10 samples a nanosecond.
_LONGEST_DELAY_SAMPLES = 4096
# Within this distance of a peak it cannot be told from the peak's own tail, and is left to the peak shape.
_SHORTEST_DELAY_FWHM = 3.0
# The baseline before a peak is read between these distances, beyond the hump that real peaks have there.
_BEFORE_FWHM = (8, 48)
# A peak is at most this wide, and its core reaches this far from its apex.
_WIDEST_SAMPLES, _CORE_FWHM = 128, 2.0
# An echo is fitted this far to either side. Up to the second distance it lies on the peak's tail.
_COPY_FWHM, _TAIL_FWHM = 2.5, 12.0
# The fit has six unknowns, so it needs this many samples to either side.
_LEAST_REACH = 4
# A bump is compared with the samples at this distance to either side.
_SIDE_FWHM = 1.3
_SIGMAS = 5.0
# Two peaks have a response alike if its sizes differ by less than this share, and their noise.
_ALIKE = 0.25
# Their positions must differ by this share. Ions of nearly the same m/z often have like neighbours too.
_OTHER_POSITION = 0.04
# A peak clearly lacks an echo if it surely has less than this share of it.
_LACKING_SHARE = 0.6
# A bump must stand above the higher of its two sides by this share of its size. A step does not.
_LEAST_RISE = 0.3
# An afterpulse lies this close to its peak. Its shares of the two tallest differ by less than this factor.
_AFTERPULSE_REACH_FWHM, _AFTERPULSE_FACTOR = 40, 4.0
# A peak is surely taller than another by this factor.
_TALLER = 1.2
_MOST_ECHOES, _MOST_TRIES = 4, 4
# A smaller echo is not worth the time to take it off. A larger one is an isotopologue.
_LEAST_SHARE, _LARGEST_SHARE = 5e-5, 0.2
# The relative errors are at least these.
_ECHO_ERROR, _UNDERSHOOT_ERROR = 0.02, 0.05
# An undershoot is fitted up to this many times the length of its deepest part.
_FIT_LENGTHS = 4
# The tail of a peak passes through the level of the baseline in fewer widths than this.
_RESTING_BINS = 3
# The fit leaves out what lies this many standard deviations above it, as ions. It does so in a few rounds.
_ION_SIGMAS, _ROUNDS = 3.0, 4


class _TallPeak(NamedTuple):
    """One of the tallest peaks, and the stretch of the sum around it."""

    position: int
    fwhm: int
    """In whole samples."""
    ions: float
    """Those of its core."""
    stretch: Singles
    """A copy of the samples from `_BEFORE_FWHM` before the apex up to the longest delay. NaN where bad."""

    @property
    def apex(self) -> int:
        """The index of the apex in `stretch`."""
        return _BEFORE_FWHM[1] * self.fwhm


def fit_response(
    total: CorrectedSpectrum, variance_to_mean: float, *, has_undershoot: bool
) -> tuple[DetectorResponse, Afterpulse | None]:
    """Return the response that a sum of spectra shows, and any afterpulse. Its ions are those of the sum.

    Args:
        total: the sum, with the response still in it.
        has_undershoot: whether the detector can have one. A TDC cannot.
    """
    peaks = _tallest_peaks(total, variance_to_mean)
    response = DetectorResponse()
    if has_undershoot and (response := _fit_undershoot(peaks, variance_to_mean)):
        for peak in peaks:
            _subtract(response, peak)
    # Beside an echo the spectrum looks like a trough, so each is taken off before the next is sought.
    while len(peaks) >= 2 and len(response.echoes) < _MOST_ECHOES:
        if not (found := _clearest_echo(peaks, variance_to_mean, may_be_negative=has_undershoot)):
            return response, _afterpulse(peaks, variance_to_mean)
        echo, error = found
        for peak in peaks:
            _subtract(DetectorResponse((echo,)), peak)
        # The error is that of the first echo, which is the clearest.
        error = response.error if response.echoes else max(response.error, error)
        response = response._replace(echoes=(*response.echoes, echo), error=error)
    return response, None


def _tallest_peaks(total: CorrectedSpectrum, variance_to_mean: float) -> list[_TallPeak]:
    """Return the tallest peaks that have no bad sample, the tallest first."""
    ions, block_sums, _, bad_bits = total
    blocks = np.flatnonzero(block_sums > max(0.5 * _LEAST_IONS * variance_to_mean, 0.0))
    inner = blocks[(blocks > 0) & (blocks < block_sums.size - 1)]
    blocks = inner[(block_sums[inner] >= block_sums[inner - 1]) & (block_sums[inner] > block_sums[inner + 1])]
    peaks: list[_TallPeak] = []
    for block in blocks[np.argsort(-block_sums[blocks], kind="stable")[:_CANDIDATE_BLOCKS]].tolist():
        apex = (block - 1) * BLOCK + int(ions[(block - 1) * BLOCK : (block + 2) * BLOCK].argmax())
        sides = ions[apex::-1][:_WIDEST_SAMPLES], ions[apex:][:_WIDEST_SAMPLES]
        is_low = [side < 0.5 * ions[apex] for side in sides]
        fwhm = max(sum(int(low.argmax()) for low in is_low) - 1, 2)
        core, first = round(_CORE_FWHM * fwhm), apex - _BEFORE_FWHM[1] * fwhm
        stop = min(apex + _LONGEST_DELAY_SAMPLES, ions.size)
        if not (all(low.any() for low in is_low) and first >= 0 and stop > apex - first + apex):
            continue
        if bad_bits[(apex - core) // BLOCK : (apex + core) // BLOCK + 1].any():
            continue
        stretch = ions[first:stop].copy()
        if (bad := bad_bits[first // BLOCK : (stop - 1) // BLOCK + 1]).any():
            stretch[np.repeat(bad != 0, BLOCK)[first % BLOCK :][: stretch.size]] = np.nan
        peaks.append(_TallPeak(apex, fwhm, float(ions[apex - core : apex + core + 1].sum()), stretch))
        if len(peaks) == _PEAKS:
            break
    return peaks


def _subtract(response: DetectorResponse, peak: _TallPeak) -> None:
    bad = np.isnan(peak.stretch)
    peak.stretch[bad] = 0.0
    response.remove(peak.stretch)
    peak.stretch[bad] = np.nan


def _are_apart(one: _TallPeak, other: _TallPeak) -> bool:
    return abs(one.position - other.position) > _OTHER_POSITION * one.position


def _fit_undershoot(peaks: list[_TallPeak], variance_to_mean: float) -> DetectorResponse:
    """Return the undershoot of the peak that shows it best, if it is sure."""
    found = [(peak, *fit) for peak in peaks if (fit := _undershoot_of(peak, variance_to_mean))]
    for peak, response, is_negative in found:
        depth = response.undershoot / response.decay_samples
        alike = (
            _are_apart(peak, other)
            and abs(own.undershoot / own.decay_samples / depth - 1.0) < _ALIKE + own.error
            for other, own, _ in found
        )
        if is_negative or any(alike):
            return response
    return DetectorResponse()


def _undershoot_of(peak: _TallPeak, variance_to_mean: float) -> tuple[DetectorResponse, bool] | None:
    """Fit a level less an exponential to a dip behind one peak. Also return whether it goes below zero."""
    fwhm = peak.fwhm
    # From here on the stretch is in bins of one FWHM. Bin `_BEFORE_FWHM[1]` starts at the apex.
    bins = peak.stretch[: peak.stretch.size // fwhm * fwhm].reshape(-1, fwhm).sum(axis=1, dtype=np.float64)
    before, behind = bins[: _BEFORE_FWHM[1] - _BEFORE_FWHM[0]], bins[_BEFORE_FWHM[1] :]
    before = np.sort(before[np.isfinite(before)])
    if before.size < _BEFORE_FWHM[0]:
        return None
    level = float(before[before.size // 2])
    # The lower half of the bins has no peaks. Its median lies 0.67 standard deviations below the level.
    noise = math.sqrt(variance_to_mean * (abs(level) + variance_to_mean))
    noise = max(noise, (level - float(before[before.size // 4])) / 0.67)

    # Of all spans that start at the first bin below the level, find the one that lacks most significantly.
    below = np.flatnonzero(behind[: _BEFORE_FWHM[1]] < level - noise)
    if not below.size:
        return None
    start = int(below[0])
    lack = np.nan_to_num(np.maximum(level - behind[start:], -_ION_SIGMAS * noise))
    count = np.arange(1.0, lack.size + 1.0)
    # The level has an error of its own, which no span can average out.
    significance = np.cumsum(lack) / (noise * np.sqrt(count + 2.0 * count**2 / before.size))
    length = int(significance.argmax()) + 1
    if significance[length - 1] < _SIGMAS:
        return None
    is_negative = bool(np.nanmedian(behind[start : start + length]) < -_SIGMAS * noise / math.sqrt(length))

    # Just behind its deepest point, the tail of the peak has ended.
    trough = start + int(np.argmax(lack[:length] > lack[:length].max() - 2.0 * noise))
    length = max(length, 2)
    chosen = np.arange(trough + 1, min(trough + 1 + _FIT_LENGTHS * length + 4, behind.size))
    chosen = chosen[np.isfinite(behind[chosen])]
    if chosen.size < 2 * _FIT_LENGTHS:
        return None
    delay, values = (chosen + 0.5) * fwhm - 0.5, behind[chosen]
    decays = length * fwhm * np.geomspace(0.15, 6.0, 48)
    curves = np.exp(-(delay - delay[0]) / decays[:, None])
    # Ions only add. So the first round takes the bins that lie below all later ones, give or take the noise.
    used = values <= np.minimum.accumulate(values[::-1])[::-1] + 2.0 * _ION_SIGMAS * noise
    for _ in range(_ROUNDS):
        if used.sum() < _FIT_LENGTHS:
            return None
        centred = curves - curves[:, used].mean(axis=1, keepdims=True)
        depths = -(centred[:, used] @ values[used]) / (centred[:, used] ** 2).sum(axis=1)
        residuals = values - values[used].mean() + depths[:, None] * centred
        best = int((residuals[:, used] ** 2).sum(axis=1).argmin())
        scatter = max(float(np.median(np.abs(residuals[best, used]))) / 0.67, noise)
        used = residuals[best] < _ION_SIGMAS * scatter
    decay, depth = float(decays[best]), float(depths[best])
    share = depth / fwhm * math.exp(delay[0] / decay) * decay / peak.ions
    # An undershoot starts at the peak. If the spectrum rests at its level first, the dip is a negative echo.
    rests = np.count_nonzero(np.abs(behind[:start] - level) < _ALIKE * depth) >= _RESTING_BINS
    if rests or not (_LEAST_SHARE < share < _LARGEST_SHARE and delay[0] < 2.0 * decay):
        return None
    misfit = math.sqrt(max(scatter**2 - noise**2, 0.0)) / depth
    error = math.hypot(_UNDERSHOOT_ERROR, 1.0 / significance.max(), 2.0 * misfit)
    return DetectorResponse((), share, decay, error), is_negative


def _afterpulse(peaks: list[_TallPeak], variance_to_mean: float) -> Afterpulse | None:
    """Return the largest bump that the two tallest peaks both have close behind them."""
    delays = _AFTERPULSE_REACH_FWHM * peaks[0].fwhm
    first, second = (_prominence(peak, delays, variance_to_mean) for peak in peaks[:2])
    common = np.minimum(first, second)
    common *= np.maximum(first, second) < _AFTERPULSE_FACTOR * common
    if not (common[delay := int(common.argmax())] > _LEAST_SHARE and _are_apart(peaks[0], peaks[1])):
        return None
    # It may set in anywhere above the tallest peak that does not have it.
    count = 2
    while count < len(peaks) and _prominence(peaks[count], delays, variance_to_mean)[delay]:
        count += 1
    least_ions = _TALLER * peaks[count].ions if count < len(peaks) else 0.5 * peaks[-1].ions
    return Afterpulse(float(delay), float(max(first[delay], second[delay])), least_ions)


def _prominence(peak: _TallPeak, delays: int, variance_to_mean: float) -> Floats:
    """Return (delays,) how far the samples behind a peak stand above the valleys on both sides of them.

    It is a share of the peak's height, and 0 where it is not significant. Unlike `_bumps`, it finds a bump
    on a steep tail, but it does not measure its size well.
    """
    reach = round(_CORE_FWHM * peak.fwhm)
    samples = np.full(delays + 2 * reach + 2, np.nan)
    part = peak.stretch[peak.apex - reach - 1 :][: samples.size]
    samples[: part.size] = part
    smooth = samples[:-2] + samples[1:-1] + samples[2:]
    lowest = np.minimum.reduce([smooth[k : smooth.size - reach + k] for k in range(reach + 1)])
    middle, valley = smooth[reach:-reach], np.maximum(lowest[:-reach], lowest[reach:])
    rise = middle - valley
    is_clear = rise > _SIGMAS * np.sqrt(2.0 * variance_to_mean * (np.abs(middle) + variance_to_mean))
    is_clear &= (rise > _LEAST_RISE * np.abs(middle)) & (np.arange(delays) > reach)
    return np.where(is_clear, rise / middle[0], 0.0)


def _clearest_echo(
    peaks: list[_TallPeak], variance_to_mean: float, *, may_be_negative: bool
) -> tuple[Echo, float] | None:
    """Return the most significant echo and its relative error, or None if there is none."""
    # These are (peaks, delays), as shares of each peak.
    bump, at_most, at_least, noise = np.stack([_bumps(peak, variance_to_mean) for peak in peaks], axis=1)
    candidates = []
    for sign in (1.0, -1.0) if may_be_negative else (1.0,):
        size, most, least = (bump, at_most, at_least) if sign > 0.0 else (-bump, -at_least, -at_most)
        shows = (size > np.maximum(_SIGMAS * noise, _LEAST_SHARE)) & (least > _LEAST_RISE * size)
        delays = np.flatnonzero(shows.sum(axis=0) >= 2)
        size, shows = size[:, delays], shows[:, delays]
        # Ions beside or under an echo can hide it, but they cannot push this bound below it.
        bound = (most[:, delays] + _SIGMAS * noise[:, delays]) / _LACKING_SHARE
        # The second smallest size is one that two peaks reach.
        common = np.sort(np.where(shows, size, np.inf), axis=0)[1]
        score = np.where(shows, size / noise[:, delays], 0.0).sum(axis=0)
        score *= _is_common(shows.sum(axis=0), (bound < common).sum(axis=0))
        for _ in range(_MOST_TRIES):
            if not score.any():
                break
            k = int(score.argmax())
            candidates.append((float(score[k]), sign, int(delays[k]), shows[:, k], bound[:, k]))
            score[np.abs(delays - delays[k]) <= _CORE_FWHM * peaks[0].fwhm] = 0.0
    for _, sign, delay, shows, bound in sorted(candidates, key=lambda candidate: -candidate[0]):
        if fit := _measure_echo(list(compress(peaks, shows)), delay, variance_to_mean):
            echo, error, alike = fit
            lacking = int(np.count_nonzero(bound < abs(echo.share)))
            if _LEAST_SHARE < sign * echo.share < _LARGEST_SHARE and _is_common(alike, lacking):
                return echo, error
    return None


def _is_common(showing: Ints | int, lacking: Ints | int) -> Mask:
    """Return whether enough peaks show an echo. A few may lack it, as they can be echoes themselves."""
    return np.asarray(showing > 2 * lacking)


def _bumps(peak: _TallPeak, variance_to_mean: float) -> Floats:
    """Return (4, delays): by what share of the peak the samples at each delay exceed those beside them.

    The rows compare them with the mean of the two sides, with the lower side, and with the higher side. The
    last is the noise of that share. All are NaN where the samples are bad, or too near the peak.
    """
    half, apex = peak.fwhm // 2, peak.apex
    width = 2 * half + 1
    is_bad = np.isnan(peak.stretch)
    running = np.concatenate([[0.0], np.cumsum(np.where(is_bad, 0.0, peak.stretch), dtype=np.float64)])
    boxes = running[width:] - running[:-width]  # Box i has its middle at sample i + half.
    if is_bad.any():
        boxes[np.convolve(is_bad, np.ones(width), "valid") > 0] = np.nan
    first, step = math.ceil(_SHORTEST_DELAY_FWHM * peak.fwhm), round(_SIDE_FWHM * peak.fwhm)
    start, stop = apex - half + first, boxes.size - step
    left, middle, right = (boxes[start + shift : stop + shift] for shift in (-step, 0, step))
    sides = 0.5 * (left + right)
    rows = np.full((4, _LONGEST_DELAY_SAMPLES), np.nan)
    part = rows[:, first : first + middle.size]
    part[0], part[1], part[2] = (
        middle - sides,
        middle - np.minimum(left, right),
        middle - np.maximum(left, right),
    )
    # Noise of the electronics adds up in a sum without adding to its mean, so it is measured here.
    known = np.abs(part[0, ::width])
    known = np.sort(known[np.isfinite(known)])
    scatter = float(known[known.size // 4]) / 0.32 if known.size else 0.0
    counting = variance_to_mean * (np.abs(middle) + 0.5 * np.abs(sides) + variance_to_mean)
    part[3] = np.sqrt(np.maximum(counting, scatter**2))
    return np.asarray(rows / boxes[apex - half])


def _measure_echo(
    peaks: list[_TallPeak], delay: int, variance_to_mean: float
) -> tuple[Echo, float, int] | None:
    """Return the echo near `delay` that peaks agree on, its relative error, and the number of those peaks."""
    fits = [fit for peak in peaks if (fit := _fit_copy(peak, delay, variance_to_mean))]
    fits.sort(key=lambda fit: fit[0])
    for error, peak, own_delay, share in fits:
        alike = [
            (other_error, other, other_delay, other_share)
            for other_error, other, other_delay, other_share in fits
            if abs(other_share / share - 1.0) < _ALIKE + 2.0 * math.hypot(error, other_error)
            and abs(other_delay - own_delay) < (_ALIKE + other_error) * other.fwhm
            and other_error < 2.0 * _ALIKE
        ]
        if any(_are_apart(peak, fit[1]) for fit in alike):
            errors, delays, shares = (np.array([fit[k] for fit in alike]) for k in (0, 2, 3))
            weights = 1.0 / (errors**2 + (0.5 * _ECHO_ERROR) ** 2)
            mean = float(np.average(shares, weights=weights))
            excess = np.average((shares / mean - 1.0) ** 2 - errors**2, weights=weights)
            error = math.sqrt(_ECHO_ERROR**2 + 1.0 / weights.sum() + max(excess, 0.0))
            return Echo(float(np.average(delays, weights=weights)), mean), error, len(alike)
    return None


def _fit_copy(
    peak: _TallPeak, delay: int, variance_to_mean: float
) -> tuple[float, _TallPeak, float, float] | None:
    """Fit a copy of `peak` near `delay`. Return its relative error, the peak, its delay and its share."""
    reach = max(min(round(_COPY_FWHM * peak.fwhm), delay - round(_CORE_FWHM * peak.fwhm)), _LEAST_REACH)
    own = peak.stretch[peak.apex - reach - 1 : peak.apex + reach + 2].astype(np.float64) / peak.ions
    if not np.isfinite(own).all():
        return None
    # The slope of the copy moves it by a part of a sample, and its curvature widens it. A line takes up the
    # baseline. Close to the peak, whose tail is curved, a parabola does.
    x = np.linspace(-1.0, 1.0, 2 * reach + 1)
    columns = [own[1:-1], 0.5 * (own[:-2] - own[2:]), np.diff(own, 2), np.ones(x.size), x, x * x]
    design = np.stack(columns[: 5 + (delay < _TAIL_FWHM * peak.fwhm)], axis=1)
    inverse, at = np.linalg.pinv(design), delay
    for _ in range(_ROUNDS):
        values = peak.stretch[peak.apex + at - reach : peak.apex + at + reach + 1].astype(np.float64)
        if values.size < x.size or not np.isfinite(values).all():
            return None
        fitted = inverse @ values
        shift = float(fitted[1] / fitted[0]) if fitted[0] else math.inf
        if not abs(at + shift - delay) < peak.fwhm:
            return None
        if abs(shift) < 1.0:
            misfit = np.sum((values - design @ fitted) ** 2) / (x.size - fitted.size)
            variance = inverse[0] ** 2 @ np.maximum(variance_to_mean * np.abs(values), misfit)
            return math.sqrt(variance) / abs(fitted[0]), peak, at + shift, float(fitted[0]) / peak.ions
        at += round(shift)
    return None
