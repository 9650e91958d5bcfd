"""The mean of results that share a mode and a method."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain

import numpy as np

from ptrstream.model import Flag, Floats, Result, Singles
from ptrstream.products.averages.normalisation import Divisor, Divisors, shared_error_factor

_BLOCK_VALUES = 20_000


class Mean:
    """The weighted mean of the known values, and its error. For speed, rows are summed in blocks."""

    def __init__(self, count: int) -> None:
        self._totals, self._weights = np.zeros((4, count)), np.zeros((2, count))
        self._rows: list[tuple[Singles, Singles, float, Floats]] = []
        self._unshared = np.zeros(count)

    def add(self, values: Singles, errors: Singles, weight: float, share: Floats | None = None) -> None:
        """`share` is the part of the variance that neighbouring spectra have in common."""
        self._rows.append((values, errors, weight, self._unshared if share is None else share))
        if len(self._rows) * (values.size + 16) >= _BLOCK_VALUES:
            self._sum_rows()

    def take_weights(self) -> Floats:
        """Of the known values since the last call, two rows: the sums of their weights and of the squares."""
        self._sum_rows()
        taken, self._weights = self._weights, np.zeros_like(self._weights)
        return taken

    def values(self, shared_factor: float = 1.0) -> tuple[Singles, Singles]:
        self._sum_rows()
        weight, total, variance, shared = self._totals
        variance, weight = variance + (shared_factor - 1.0) * shared, np.where(weight > 0, weight, np.nan)
        return (total / weight).astype(np.float32), (np.sqrt(variance) / weight).astype(np.float32)

    def _sum_rows(self) -> None:
        if not self._rows:
            return
        values, errors, weights, shares = (
            np.array(part, np.float64) for part in zip(*self._rows, strict=True)
        )
        self._rows.clear()
        known = np.isfinite(values)
        weight = known * weights[:, None]
        variance = (weight * np.where(known, errors, 0.0)) ** 2
        shared = np.multiply(variance, shares, np.zeros_like(variance), where=shares != 0.0)
        parts = weight, weight * np.where(known, values, 0.0), variance, shared
        self._totals += [part.sum(axis=0) for part in parts]
        self._weights += [weight.sum(axis=0), (weight**2).sum(axis=0)]


class _Median:
    """The lower median is a value that occurred. The mean of wind directions or valve states is not."""

    def __init__(self) -> None:
        self._values: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            if math.isfinite(value):
                self._values[name].append(value)

    def values(self) -> dict[str, float]:
        return {name: float(np.sort(all_)[(len(all_) - 1) // 2]) for name, all_ in self._values.items()}


def average(results: Iterable[Result], *, independent: bool = False) -> Result | None:
    """Weighted by duration, with every flag that any has, and the time, axis and quality of the first.

    Unless `independent`, ``ppb_err`` allows for neighbouring spectra sharing one smoothed reagent signal.
    """
    rest = iter(results)
    if (first := next(rest, None)) is None:
        return None
    cps, ppb, reagent = Mean(len(first.cps)), Mean(len(first.ppb)), Mean(len(first.reagent_cps))
    instrument, channels, residual = _Median(), _Median(), _Median()
    flags, ion_flags, duration_s = 0, first.ion_flags.copy(), 0.0
    divisors, no_divisor, spectra, windows = Divisors(), Divisor(), 0, 0
    for result in chain([first], rest):
        # Spectra of unknown duration count equally among themselves, and all but nothing beside others.
        weight = result.duration_s if 0 < result.duration_s < math.inf else 1e-9
        cps.add(result.cps, result.cps_err, weight)
        divisor = no_divisor if independent else divisors.of(result)
        spectra, windows = spectra + 1, windows + divisor.window
        ppb.add(result.ppb, result.ppb_err, weight, divisor.share(result) if divisor.window > 1 else None)
        reagent.add(result.reagent_cps, result.reagent_cps_err, weight)
        instrument.add(result.instrument)
        channels.add(result.channels)
        residual.add({"ppm": result.residual_ppm})
        flags |= int(result.flags)
        ion_flags |= result.ion_flags
        duration_s += result.duration_s
    # Spelt out, so that a new array in Result cannot pass as a mean while it holds the first one's values.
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
        ppb_err=ppb.values(shared_error_factor(spectra, windows / spectra))[1],
        ion_flags=ion_flags,
        reagent_cps=reagent.values()[0],
        reagent_cps_err=reagent.values()[1],
        instrument=instrument.values(),
        channels=channels.values(),
        quality=first.quality,
    )
