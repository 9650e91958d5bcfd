"""Record a plume while it lasts, in a bounded amount of memory."""

import math
from typing import NamedTuple

import numpy as np

from ptrstream.detect.flagged_values import FAR_OFF
from ptrstream.detect.gentle_rise import GentleRise
from ptrstream.model import FlagBits, Floats, Mask, Singles

_MOST_BINS, _ROWS = 48, 5
# A variance that has grown this much more than the ion's own signal comes from a neighbouring peak.
_NEIGHBOUR_MARGIN = 1.5
# The share of that variance that counts as an offset. The rest is the neighbour's counting noise.
_OFFSET_SHARE = 0.4

AREA, AREA_VARIANCE, SECONDS, FLAGGED_AREA, FLAGGED_SECONDS = range(_ROWS)
"""The rows of a time bin: the excess integrated over time, its variance, and the time with a value. Then the
parts of the area and of the time in which the ion had one of the flags `FAR_OFF`."""
TRACER_CHANNEL = -1
"""The column of a time bin, after those of the ions, that holds the tracer channel."""


class WatchedSpectrum(NamedTuple):
    """One spectrum as the plume test saw it. The arrays have the shape (ions,); see `cusum.update_ions`."""

    time_ns: int
    duration_s: float
    signal: Singles
    variance: Singles
    background: Singles
    tracer: float
    """The reading of the tracer channel."""
    position_and_wind: tuple[float, ...]
    """Latitude, longitude, wind speed and wind direction."""
    flags: int
    ion_flags: FlagBits
    is_far_off: bool
    """Whether any ion has one of the flags `FAR_OFF`."""
    lower_limit: Mask | None
    """Which signals are only lower limits. None stands for none."""


class PlumeBackground(NamedTuple):
    """The backgrounds that a plume is measured against. The arrays have the shape (ions,).

    They are fixed when the plume starts, because the running backgrounds of weakly raised ions climb with it.
    """

    level: Floats
    """NaN if it is unknown."""
    variance: Floats
    drift_per_s: Floats
    tracer: float
    white_variance: Floats
    """The variance of one spectrum at this level."""
    already_raised: Mask
    """The ions that were in another plume. Their level is the one that they had there."""


class MeanWind:
    """The vector mean of the wind. Either the speed or the direction may be missing."""

    def __init__(self) -> None:
        self._east = self._north = self._speed_sum = 0.0
        self._directions = self._speeds = 0

    def add(self, speed: float, direction_deg: float) -> None:
        """Add one reading. A direction without a speed counts as a vector of length 1."""
        if math.isfinite(direction_deg):
            length, angle = speed if speed >= 0.0 else 1.0, math.radians(direction_deg)
            self._east += length * math.sin(angle)
            self._north += length * math.cos(angle)
            self._directions += 1
        if 0.0 <= speed < math.inf:
            self._speed_sum += speed
            self._speeds += 1

    def mean(self) -> tuple[float, float] | None:
        """Return the speed and the direction in degrees, or None if there was no reading at all."""
        if not (self._directions or self._speeds):
            return None
        length, speed, direction_deg = math.hypot(self._east, self._north), math.nan, math.nan
        if self._speeds:
            speed = length / self._directions if self._directions else self._speed_sum / self._speeds
        if length > 1e-9:
            direction_deg = round(math.degrees(math.atan2(self._east, self._north)), 2) % 360.0
        return speed, direction_deg


class Plume:
    """A plume that is under way. The arrays have one entry for each watched ion."""

    def __init__(self, start_ns: int, detected_ns: int, background: PlumeBackground) -> None:
        size = background.level.size
        self.id = f"plume-{detected_ns // 10**6}"
        self.start_ns = self.end_ns = start_ns
        self.background = background
        self.members = np.zeros(size, np.bool_)
        """The ions that have passed the test for a rise in this plume."""
        self.rising = np.zeros(size, np.bool_)
        """The members whose rise has not ended yet."""
        self.in_other_plume = np.zeros(size, np.bool_)
        self.height_sigmas = np.zeros(size)
        """The peak of each member's rise, in standard deviations."""
        self.peak, self.peak_ns = np.full(size, -np.inf), np.zeros(size, np.int64)
        """Each ion's largest excess over the background, and its time."""
        self.peak_variance = np.zeros(size)
        self.flags, self.ion_flags = 0, np.zeros(size, np.uint32)
        """All flags that any spectrum of the plume had."""
        self.lower_limit = np.zeros(size, np.bool_)
        """The ions that were saturated, so that their peak and area are too small."""
        self.gentle: GentleRise | None = None
        """Set while the plume may still be a daily cycle, and has not been announced."""
        self.bins: list[Floats] = []
        """The time series, in bins of the shape (5, ions + 1). Bins are merged in pairs when they run out."""
        self.positions = np.full((size, 2), np.nan)
        """The latitude and longitude at each ion's peak, or else the first known ones."""
        self.wind = MeanWind()
        self.top_sigmas, self.climbed_ns = 0.0, start_ns
        """The height of the main ion when it last climbed clearly, and the time of that."""
        self.plateau_sigmas, self.steady_since_ns = 0.0, start_ns
        """The height at which the main ion stays, and since when."""
        self.pending: list[WatchedSpectrum] = []
        """The latest spectra, which may turn out to lie after the plume's end."""
        self._spectra_per_bin, self._spectra_in_bin = 1, 0
        self._spectrum_s = math.nan

    def accept_pending(self) -> None:
        """Add the pending spectra to the plume."""
        for spectrum in self.pending:
            self._add(spectrum)
        self.pending.clear()

    def background_variance(self) -> Floats:
        """Return the variance of each background as a mean over the plume, with its possible drift."""
        half_s = 0.5e-9 * (self.end_ns - self.start_ns)
        return self.background.variance + (self.background.drift_per_s * half_s) ** 2

    def means(self, skip_last_bins: int = 0) -> tuple[Floats, Floats, Floats]:
        """Return each ion's area (excess times seconds), its mean excess, and the error of that mean."""
        bins = self.bins[: max(len(self.bins) - skip_last_bins, 1)]
        area, variance, seconds = np.sum(bins, axis=0)[:FLAGGED_AREA, :TRACER_CHANNEL]
        level, white = self.background.level, self.background.white_variance
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = area / seconds
            # What a rising neighbour adds to the error may be an offset, which does not average out.
            own = white * (1.0 + np.maximum(mean, 0.0) / np.maximum(level, np.sqrt(white)))
            offset_variance = np.fmax(variance / seconds / self._spectrum_s - _NEIGHBOUR_MARGIN * own, 0.0)
            variance = variance / seconds**2 + _OFFSET_SHARE * offset_variance + self.background_variance()
            return area, mean, np.sqrt(variance)

    def _add(self, spectrum: WatchedSpectrum) -> None:
        excess = np.where(self.in_other_plume, np.nan, spectrum.signal - self.background.level)
        seconds = self._spectrum_s = spectrum.duration_s
        self.end_ns = spectrum.time_ns + round(seconds * 1e9)
        higher = excess > self.peak
        np.copyto(self.peak, excess, where=higher)
        np.copyto(self.peak_variance, spectrum.variance, where=higher)
        self.peak_ns[higher] = spectrum.time_ns
        latitude, longitude, speed, direction_deg = spectrum.position_and_wind
        if abs(latitude) <= 90.0 and abs(longitude) <= 360.0:
            self.positions[higher | np.isnan(self.positions[:, 0])] = latitude, longitude
        self.wind.add(speed, direction_deg)

        last, known = self._bin_for_next_spectrum(), np.isfinite(excess)
        area = np.where(known, excess, 0.0) * seconds
        last[AREA, :TRACER_CHANNEL] += area
        last[AREA_VARIANCE, :TRACER_CHANNEL] += np.where(known, spectrum.variance, 0.0) * seconds**2
        last[SECONDS, :TRACER_CHANNEL] += known * seconds
        self.flags |= spectrum.flags
        self.ion_flags |= spectrum.ion_flags * known
        if spectrum.is_far_off:
            flagged = known & (spectrum.ion_flags & FAR_OFF > 0)
            last[FLAGGED_AREA, :TRACER_CHANNEL] += flagged * area
            last[FLAGGED_SECONDS, :TRACER_CHANNEL] += flagged * seconds
        if spectrum.lower_limit is not None:
            self.lower_limit |= spectrum.lower_limit & known
        if math.isfinite(spectrum.tracer):
            last[AREA, TRACER_CHANNEL] += spectrum.tracer * seconds
            last[SECONDS, TRACER_CHANNEL] += seconds

    def _bin_for_next_spectrum(self) -> Floats:
        if not self._spectra_in_bin:
            if len(self.bins) == _MOST_BINS:
                self.bins = [one + other for one, other in zip(self.bins[::2], self.bins[1::2], strict=True)]
                self._spectra_per_bin *= 2
            self.bins.append(np.zeros((_ROWS, self.peak.size + 1)))
        self._spectra_in_bin = (self._spectra_in_bin + 1) % self._spectra_per_bin
        return self.bins[-1]
