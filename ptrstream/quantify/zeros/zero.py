"""The instrument's background, from one zero (Jensen 2023, Sect. 2.3)."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.calibration.period import Period, mean_of

LEAST_SPECTRA = 3

# The median of so few counts is biased, and is 0 below one count, so weaker ions take the mean.
_MEDIAN_COUNTS = 50.0
_MEDIAN_ERROR = 1.2533
_LEAST_FIT_ROWS = 8
# The mean is given the median's indifference to spikes: so many errors and ions above it is one.
_SPIKE_SIGMAS = _SPIKE_IONS = 5.0


@dataclass(frozen=True, slots=True, eq=False)
class Zero:
    """Signals are per listed ion and normalised to the first reagent ion alone (`Normal.scale`)."""

    start_ns: int
    end_ns: int
    names: tuple[str, ...]
    signal: Floats
    error: Floats
    scatter: Floats
    """The standard deviation of one spectrum about a straight line (Taipale 2008, Sect. 2.4.4)."""
    counting: Floats
    """What counting alone would make of that."""
    duration_s: float
    scale: float
    clusters: float
    humidity: float


def evaluate_zero(period: Period, names: Sequence[str], exponential: Collection[int]) -> Zero | None:
    """The median of the second half; for the ions at `exponential`, the level that they are falling to."""
    if period.spectra < LEAST_SPECTRA:
        return None
    time_s, count, values, variance = period.rows()
    half = slice(time_s.size // 2, None)
    around = period.around()
    with warnings.catch_warnings():
        # An ion that was not recorded has no values at all, and stays unknown.
        warnings.simplefilter("ignore", RuntimeWarning)
        counting = np.sqrt(np.nanmean(variance * count, axis=0))
    median, typical = _medians(values[half]), _medians(variance[half])
    one_ion = around.scale / around.duration_s / np.maximum(count[half], 1.0)
    spikes = values[half] - median > _SPIKE_SIGMAS * np.sqrt(typical) + _SPIKE_IONS * one_ion
    signal, error = mean_of(np.where(spikes, 0.0, count[half]), values[half], variance[half])
    strong = median**2 > _MEDIAN_COUNTS * typical
    signal, error = np.where(strong, median, signal), np.where(strong, _MEDIAN_ERROR * error, error)
    scatter = period.scatter()
    for ion in exponential:
        known = count[:, ion] > 0
        if fit := _asymptote(time_s[known], values[known, ion], variance[known, ion]):
            signal[ion], error[ion], scatter[ion] = fit[0], fit[1], fit[2] * np.sqrt(period.per_row)
    return Zero(
        *(period.start_ns, period.end_ns, tuple(names), signal, error, scatter, counting),
        *(around.duration_s, around.scale, around.clusters, around.humidity),
    )


def _medians(table: Floats) -> Floats:
    """As np.nanmedian by columns, which would hold up a live spectrum by tens of milliseconds."""
    ordered, known = np.sort(table, axis=0), (~np.isnan(table)).sum(axis=0)
    columns = np.arange(known.size)
    medians: Floats = 0.5 * (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns])
    return medians


def _asymptote(time_s: Floats, values: Floats, variance: Floats) -> tuple[float, float, float] | None:
    """Fit ``A + B exp(-t / tau)``. Returns A, its error and the scatter; None where no decay shows."""
    if time_s.size < _LEAST_FIT_ROWS or not time_s[-1] > time_s[0]:
        return None
    t = (time_s - time_s[0]) / (time_s[-1] - time_s[0])
    # Weights from each row's own counts would favour the rows that happen to be low.
    weight = 1.0 / np.sqrt(np.convolve(np.pad(variance, 2, "edge"), np.full(5, 0.2), "valid"))
    best = None
    for tau in np.geomspace(0.01, 1.5, 120):
        design = np.stack([np.ones(t.size), np.exp(-t / tau)], axis=1) * weight[:, None]
        (level, step), *_ = np.linalg.lstsq(design, values * weight)
        residual = values - level - step * np.exp(-t / tau)
        if best is None or np.sum((residual * weight) ** 2) < best[0]:
            best = (np.sum((residual * weight) ** 2), level, step, tau, residual)
    assert best is not None
    misfit, level, step, tau, residual = best
    noise = max(misfit / (t.size - 3), 1.0)
    flat = np.sum(((values - np.average(values, weights=weight**2)) * weight) ** 2)
    if flat - misfit < 12.0 * noise:
        return None
    slopes = (
        np.stack([np.ones(t.size), np.exp(-t / tau), step * t / tau * np.exp(-t / tau)], axis=1)
        * weight[:, None]
    )
    error = np.sqrt(noise * np.linalg.pinv(slopes.T @ slopes)[0, 0])
    return float(level), float(error), float(np.sqrt(residual @ residual / (t.size - 3)))
