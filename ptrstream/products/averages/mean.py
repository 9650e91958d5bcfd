"""The mean of results that share a mode and a method, weighted by the duration of each spectrum."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from ptrstream.model import Flag, Floats, Result, Singles
from ptrstream.products.windows import Window
from ptrstream.quantify.stored_normalisation import ReferenceSignal, StoredNormalisation, shared_error_factor

NOT_AVERAGED = Flag.SETTLING | Flag.EXCLUDED
"""A spectrum with one of these flags is left out of averages."""
_UNKNOWN_DURATION_S = 1e-9
"""Spectra of unknown duration count equally among themselves, and almost nothing beside others."""
_BLOCK_VALUES = 20_000
"""Spectra are summed in blocks of about this many values, which is faster than one by one."""


def window_mean(window: Window) -> Result | None:
    """Return the mean of a window, without settling and excluded spectra. None if no spectrum is left.

    The first mean of a period has the time of the period's start. A later one has the time of its first
    spectrum, because a database would let it overwrite the first.
    """
    mean = average(result for result in window.results if not result.flags & NOT_AVERAGED)
    return replace(mean, time_ns=window.start_ns) if mean and window.is_first else mean


def average(results: Iterable[Result], *, independent: bool = False) -> Result | None:
    """Average results that have the same method.

    Args:
        results: The spectra's results. They are read once, and not kept.
        independent: Treat the errors of ppb as independent. Otherwise ``ppb_err`` allows for neighbouring
            spectra being normalised to the same smoothed reagent signal.

    Returns:
        None if there are no results. Signals and ppb are means, weighted by duration. Channels and the
        instrument's state are medians. The flags are all that any result has. The time, the mass axis and
        the quality are those of the first result.
    """
    rest = iter(results)
    if (first := next(rest, None)) is None:
        return None
    cps, ppb = WeightedMean(len(first.cps)), WeightedMean(len(first.ppb))
    reagent = WeightedMean(len(first.reagent_cps))
    instrument, channels, residual = _Medians(), _Medians(), _Medians()
    flags, ion_flags, duration_s = 0, first.ion_flags.copy(), 0.0
    normalisation, no_reference, spectra, smoothing_sum = StoredNormalisation(), ReferenceSignal(), 0, 0
    for result in chain([first], rest):
        weight = duration_weight(result)
        cps.add(result.cps, result.cps_err, weight)
        reference = no_reference if independent else normalisation.of(result)
        spectra, smoothing_sum = spectra + 1, smoothing_sum + reference.window
        ppb.add(result.ppb, result.ppb_err, weight, reference.share(result) if reference.window > 1 else None)
        reagent.add(result.reagent_cps, result.reagent_cps_err, weight)
        instrument.add(result.instrument)
        channels.add(result.channels)
        residual.add({"ppm": result.residual_ppm})
        flags |= int(result.flags)
        ion_flags |= result.ion_flags
        duration_s += result.duration_s
    # Every field is named here. With `replace`, a new array in Result would keep the first result's values
    # and look like a mean.
    return Result(
        run=first.run,
        seq=first.seq,
        time_ns=first.time_ns,
        duration_s=duration_s,
        mode=first.mode,
        flags=Flag(flags),
        axis=first.axis,
        residual_ppm=residual.values().get("ppm", math.nan),
        method=first.method,
        cps=cps.values()[0],
        cps_err=cps.values()[1],
        ppb=ppb.values()[0],
        ppb_err=ppb.values(shared_error_factor(spectra, smoothing_sum / spectra))[1],
        ion_flags=ion_flags,
        reagent_cps=reagent.values()[0],
        reagent_cps_err=reagent.values()[1],
        instrument=instrument.values(),
        channels=channels.values(),
        quality=first.quality,
    )


def duration_weight(result: Result) -> float:
    """Return the weight of a spectrum in a mean: its duration in seconds, and never 0."""
    return result.duration_s if 0 < result.duration_s < math.inf else _UNKNOWN_DURATION_S


class WeightedMean:
    """A running weighted mean for each ion, with its error. Values that are not finite are left out."""

    def __init__(self, ions: int) -> None:
        self._totals, self._weights = np.zeros((4, ions)), np.zeros((2, ions))
        self._block: list[tuple[Singles, Singles, float, Floats]] = []
        self._nothing_shared = np.zeros(ions)

    def add(self, values: Singles, errors: Singles, weight: float, shared: Floats | None = None) -> None:
        """Add one spectrum.

        Args:
            values: Shape (ions,), in any unit.
            errors: Shape (ions,), one standard deviation, in the same unit.
            weight: The weight of this spectrum.
            shared: Shape (ions,), the fraction of each variance that neighbouring spectra have in common.
        """
        self._block.append((values, errors, weight, self._nothing_shared if shared is None else shared))
        # The 16 limits the length of a block where there are very few ions.
        if len(self._block) * (values.size + 16) >= _BLOCK_VALUES:
            self._sum_block()

    def take_weights(self) -> Floats:
        """Return the sums of the weights and of their squares since the last call, with shape (2, ions)."""
        self._sum_block()
        taken, self._weights = self._weights, np.zeros_like(self._weights)
        return taken

    def values(self, shared_factor: float = 1.0) -> tuple[Singles, Singles]:
        """Return the means and their errors, each with shape (ions,). NaN for an ion without any value.

        The shared part of the variance is multiplied by `shared_factor`, since it averages out more slowly.
        """
        self._sum_block()
        weight, total, variance, shared = self._totals
        variance, weight = variance + (shared_factor - 1.0) * shared, np.where(weight > 0, weight, np.nan)
        return (total / weight).astype(np.float32), (np.sqrt(variance) / weight).astype(np.float32)

    def _sum_block(self) -> None:
        if not self._block:
            return
        values, errors, weights, fractions = (
            np.array(part, np.float64) for part in zip(*self._block, strict=True)
        )
        self._block.clear()
        known = np.isfinite(values)
        weight = known * weights[:, None]
        variance = (weight * np.where(known, errors, 0.0)) ** 2
        shared = np.multiply(variance, fractions, np.zeros_like(variance), where=fractions != 0.0)
        parts = weight, weight * np.where(known, values, 0.0), variance, shared
        self._totals += [part.sum(axis=0) for part in parts]
        self._weights += [weight.sum(axis=0), (weight**2).sum(axis=0)]


class _Medians:
    """The lower median of each named value.

    It is a value that really occurred. The mean of wind directions or of valve states is not.
    """

    def __init__(self) -> None:
        self._values: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if math.isfinite(value):
                self._values[name].append(value)

    def values(self) -> dict[str, float]:
        return {name: float(np.sort(seen)[(len(seen) - 1) // 2]) for name, seen in self._values.items()}
