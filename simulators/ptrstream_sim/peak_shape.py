"""Peaks of a known shape, integrated over the samples that they cover."""

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.model import Floats, MassAxis
from ptrstream_sim.scenario import Shape

HUMP_OFFSET_PPM = -700.0
HUMP_FWHM_PPM = 500.0
_STEP_SIGMA = 0.002
_REACH_SIGMA = 6.0
_TAIL_LENGTHS = 18.0


class Profile:
    """The shape of a peak of unit area. It is kept as a cumulative sum, against widths from the apex."""

    def __init__(self, kind: str, skew: float) -> None:
        x, density = _density(kind, skew)
        top = int(np.argmax(density))
        before, at, after = density[top - 1 : top + 2]
        apex = x[top] + _STEP_SIGMA * 0.5 * (before - after) / (before - 2 * at + after)
        left = np.interp(at / 2, density[: top + 1], x[: top + 1])
        right = np.interp(at / 2, density[top:][::-1], x[top:][::-1])
        running = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1]) / 2])
        self._running = running / running[-1]
        self._first = float((x[0] - apex) / (right - left))
        self._step = float(_STEP_SIGMA / (right - left))
        self.height = float(at / running[-1] / self._step)

    def add(self, spectrum: Floats, apexes: Floats, widths: Floats, areas: Floats) -> None:
        """Add peaks to `spectrum`. Apexes and widths are in samples."""
        _add_peaks(spectrum, apexes, widths, areas, self._running, self._first, self._step)


def _density(kind: str, skew: float) -> tuple[Floats, Floats]:
    if kind == "tailed":  # a Gaussian convolved with an exponential of `skew` sigmas
        x = np.arange(-_REACH_SIGMA, _REACH_SIGMA + _TAIL_LENGTHS * skew, _STEP_SIGMA)
        edge = np.array([math.erfc(z) for z in (1 / skew - x) / math.sqrt(2)])
        return x, np.exp(0.5 / skew**2 - x / skew) * edge
    right = 1.0 + skew if kind == "two_sided" else 1.0
    x = np.arange(-_REACH_SIGMA, _REACH_SIGMA * right, _STEP_SIGMA)
    return x, np.exp(-0.5 * np.where(x < 0, x, x / right) ** 2)


@kernel
def _add_peaks(
    spectrum: Floats,
    apexes: Floats,
    widths: Floats,
    areas: Floats,
    running: Floats,
    first: float,
    step: float,
) -> None:
    last = len(running) - 1
    for peak in range(len(apexes)):
        start = apexes[peak] + first * widths[peak]
        scale = step * widths[peak]
        stop = start + last * scale
        if not (areas[peak] > 0 and stop > 0 and start < len(spectrum)):
            continue
        low = int(max(start, 0.0))
        below = 0.0
        for edge in range(low, int(min(stop + 2, len(spectrum))) + 1):
            at = min(max((edge - 0.5 - start) / scale, 0.0), last)
            row = min(int(at), last - 1)
            share = running[row] + (at - row) * (running[row + 1] - running[row])
            if edge > low:
                spectrum[edge - 1] += areas[peak] * max(share - below, 0.0)
            below = share


class PeakPainter:
    """Draws the lines at `mz` with a scenario's shape and resolution, each `shift_ppm` too heavy."""

    def __init__(self, shape: Shape, mz: Floats, shift_ppm: Floats) -> None:
        self._shape = shape
        self._mz = mz
        self._apparent_mz = mz * (1 + shift_ppm * 1e-6)
        self._peak = Profile(shape.kind, shape.skew)
        self._hump = Profile("gaussian", 0.0)

    def resolution(self, mz: Floats, time_s: float = 0.0) -> Floats:
        """Return m/z over FWHM. A fixed spread in time, added in quadrature, lowers it for light ions."""
        change = min(max(1 + self._shape.resolution_change_per_min * time_s / 60, 0.1), 10.0)
        resolution: Floats = change * self._shape.resolution / np.sqrt(1 + self._shape.knee_mz / mz)
        return resolution

    def paint(self, spectrum: Floats, cps: Floats, duration_s: float, axis: MassAxis, time_s: float) -> None:
        """Add the ions of each line to `spectrum`. A share of them goes into a broad hump."""
        ions = cps * duration_s
        apexes = axis.index(self._apparent_mz)
        samples_per_unit = axis.exponent * (apexes - axis.b)  # di / dln(m)
        widths = samples_per_unit / self.resolution(self._mz, time_s)
        widths *= 1 + self._shape.widening * cps / (cps + self._shape.widening_cps)
        if self._shape.hump:
            hump_widths = samples_per_unit * HUMP_FWHM_PPM * 1e-6
            ratio = self._shape.hump * (self._peak.height / widths) / (self._hump.height / hump_widths)
            ions = ions / (1 + ratio)
            hump_apexes = apexes + samples_per_unit * HUMP_OFFSET_PPM * 1e-6
            self._hump.add(spectrum, hump_apexes, hump_widths, ions * ratio)
        self._peak.add(spectrum, apexes, widths, ions)
