"""Measure the instrument's background from one zero (Jensen 2023, Sect. 2.3)."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.calibration.settled_spectra import SettledSpectra, mean_of

LEAST_SPECTRA = 3

# The median of fewer counts is biased, and is 0 below one count, so weaker ions take the mean.
_MEDIAN_COUNTS = 50.0
# The error of a median over that of a mean, for normal noise: sqrt(pi / 2).
_MEDIAN_ERROR = 1.2533
# The mean leaves out spikes: values that exceed the median by this many errors plus this many ions.
_SPIKE_SIGMAS = _SPIKE_IONS = 5.0

_LEAST_FIT_ROWS = 8
# The time constants that are tried for a decay, as shares of the zero's length.
_DECAY_TIMES = np.geomspace(0.01, 1.5, 120)
# A decay must lower chi-squared by this much, compared with a constant. The value is empirical.
_LEAST_DECAY_GAIN = 12.0


@dataclass(frozen=True, slots=True, eq=False)
class Zero:
    """A finished zero, with the means of its `PeriodConditions`. The field names are stored.

    The arrays follow `names`, the listed ions. They are in ncps, normalised to the first reagent ion alone.
    """

    start_ns: int
    end_ns: int
    names: tuple[str, ...]
    signal: Floats
    error: Floats
    scatter: Floats
    """The standard deviation of one spectrum about a straight line (Taipale 2008, Sect. 2.4.4)."""
    counting: Floats
    """The standard deviation that counting statistics alone would give."""
    duration_s: float
    scale: float
    clusters: float
    humidity: float


def evaluate_zero(period: SettledSpectra, names: Sequence[str], exponential: Collection[int]) -> Zero | None:
    """Return the zero, or None if it has too few spectra.

    The background is the median of the second half. For the ions listed in `exponential`, it is the
    level that they are falling to.
    """
    if period.spectra < LEAST_SPECTRA:
        return None
    time_s, count, values, variance = period.rows()
    half = slice(time_s.size // 2, None)
    conditions = period.conditions()
    with warnings.catch_warnings():
        # An ion that was not recorded has no values at all, and stays unknown.
        warnings.simplefilter("ignore", RuntimeWarning)
        counting = np.sqrt(np.nanmean(variance * count, axis=0))
    median = _medians(values[half])
    one_ion = conditions.scale / conditions.duration_s / np.maximum(count, 1.0)
    # Under one ion a spectrum, most rows have none, and state next to no error.
    typical_variance = np.maximum(_medians(variance[half]), one_ion[half] ** 2)
    # A tall pulse of an ADC reads as several ions, and is no spike. Its own variance shows that.
    pulse = np.maximum(variance[half] / np.where(values[half] > 0.0, values[half], np.inf), one_ion[half])
    spikes = values[half] - median > _SPIKE_SIGMAS * np.sqrt(typical_variance) + _SPIKE_IONS * pulse
    signal, error = mean_of(np.where(spikes, 0.0, count[half]), values[half], variance[half])
    strong = median > np.sqrt(_MEDIAN_COUNTS * _medians(typical_variance))
    signal, error = np.where(strong, median, signal), np.where(strong, _MEDIAN_ERROR * error, error)
    scatter = period.scatter()
    for ion in exponential:
        known = count[:, ion] > 0
        never_zero = np.maximum(variance[known, ion], one_ion[known, ion] ** 2)
        if fit := _asymptote(time_s[known], values[known, ion], never_zero):
            signal[ion], error[ion], scatter[ion] = fit[0], fit[1], fit[2] * np.sqrt(period.per_row)
    return Zero(
        start_ns=period.start_ns,
        end_ns=period.end_ns,
        names=tuple(names),
        signal=signal,
        error=error,
        scatter=scatter,
        counting=counting,
        duration_s=conditions.duration_s,
        scale=conditions.scale,
        clusters=conditions.clusters,
        humidity=conditions.humidity,
    )


def _medians(table: Floats) -> Floats:
    """Return ``np.nanmedian(table, axis=0)``, which itself takes tens of milliseconds."""
    ordered, known = np.sort(table, axis=0), (~np.isnan(table)).sum(axis=0)
    columns = np.arange(known.size)
    medians: Floats = 0.5 * (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns])
    return medians


def _asymptote(time_s: Floats, values: Floats, variance: Floats) -> tuple[float, float, float] | None:
    """Fit ``A + B exp(-t / tau)``. Return A, its error and the scatter, or None without a clear decay."""
    if time_s.size < _LEAST_FIT_ROWS or not time_s[-1] > time_s[0]:
        return None
    t = (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    # The variance is smoothed over five rows. Each row's own would favour the rows that happen to be low.
    weight = 1.0 / np.sqrt(np.convolve(np.pad(variance, 2, "edge"), np.full(5, 0.2), "valid"))
    best = None
    for tau in _DECAY_TIMES:
        design = np.stack([np.ones(t.size), np.exp(-t / tau)], axis=1) * weight[:, None]
        (level, step), *_ = np.linalg.lstsq(design, values * weight)
        residual = values - level - step * np.exp(-t / tau)
        if best is None or np.sum((residual * weight) ** 2) < best[0]:
            best = (np.sum((residual * weight) ** 2), level, step, tau, residual)
    assert best is not None
    misfit, level, step, tau, residual = best
    noise = max(misfit / (t.size - 3), 1.0)
    flat_misfit = np.sum(((values - np.average(values, weights=weight**2)) * weight) ** 2)
    if flat_misfit - misfit < _LEAST_DECAY_GAIN * noise:
        return None
    jacobian = (
        np.stack([np.ones(t.size), np.exp(-t / tau), step * t / tau * np.exp(-t / tau)], axis=1)
        * weight[:, None]
    )
    error = np.sqrt(noise * np.linalg.pinv(jacobian.T @ jacobian)[0, 0])
    return float(level), float(error), float(np.sqrt(residual @ residual / (t.size - 3)))
