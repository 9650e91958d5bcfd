"""Averages over a period, with ppb as the ratio of the mean signals.

A spectrum's ppb is its ions over the reagent signal, less a background. Weighting it by duration times
reagent signal gives the summed ions over the summed reagent signal, while each spectrum keeps the zero and
the sensitivity that held for it.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ptrstream.campaign.export.row import ExportRow, lane_of
from ptrstream.model import Floats, Quality, Result, Singles
from ptrstream.products.averages.mean import Mean, average
from ptrstream.products.averages.normalisation import Divisor, Divisors, shared_error_factor

_LEVELS = ("sensitivity", "accuracy", "background_ppb")
_LIMITS = ("lod_ppb", "lod_counting_ppb")


def averages(
    rows: Iterable[ExportRow], period_ns: int, narrow: Callable[[Result], Result]
) -> Iterator[ExportRow]:
    """One row for each stretch within each period. `narrow` cuts a result down to what is exported."""
    divisors = Divisors()

    def means(lane: Iterable[ExportRow]) -> list[ExportRow]:
        return [_average(group, divisors, narrow) for _, group in groupby(lane, lambda row: row.stretch)]

    for _, period in groupby(rows, lambda row: row.result.time_ns // period_ns):
        aside: dict[str, list[ExportRow]] = {}
        found = means(_main_lane(period, aside))
        found += [mean for lane in aside.values() for mean in means(lane)]
        yield from sorted(found, key=lambda row: row.result.time_ns)


def _main_lane(rows: Iterable[ExportRow], aside: dict[str, list[ExportRow]]) -> Iterator[ExportRow]:
    for row in rows:
        if lane := lane_of(row.result):
            aside.setdefault(lane, []).append(row)
        else:
            yield row


def _average(rows: Iterable[ExportRow], divisors: Divisors, narrow: Callable[[Result], Result]) -> ExportRow:
    ratio: _Ratio | None = None
    last: ExportRow | None = None

    def results() -> Iterator[Result]:
        nonlocal ratio, last
        for last in rows:
            result = narrow(last.result)
            ratio = ratio or _Ratio(result.ppb.size)
            ratio.add(result, divisors.of(last.result))
            yield result

    mean = average(results(), independent=True)
    assert mean and ratio and last
    ppb, ppb_err = ratio.ppb()
    mean = replace(mean, ppb=ppb, ppb_err=ppb_err, quality=ratio.quality())
    return replace(last, result=mean, spectra=ratio.spectra)


class _Ratio:
    def __init__(self, ions: int) -> None:
        self.spectra = self._windows = 0
        self._ppb = Mean(ions)
        # A quality holds for many spectra, so its arrays are touched only when it ends.
        self._quality: Quality | None = None
        self._weight = np.zeros(ions)
        self._sums = {name: np.zeros(ions) for name in (*_LEVELS, *_LIMITS)}
        self._origin = np.zeros(ions, np.uint8)

    def add(self, result: Result, divisor: Divisor) -> None:
        if result.quality is not self._quality:
            self._end_quality()
            self._quality = result.quality
        weight = divisor.cps * (result.duration_s if 0 < result.duration_s < math.inf else 1e-9)
        self._ppb.add(
            result.ppb, result.ppb_err, weight, divisor.share(result) if divisor.window > 1 else None
        )
        self._windows += divisor.window
        self.spectra += 1

    def ppb(self) -> tuple[Singles, Singles]:
        return self._ppb.values(shared_error_factor(self.spectra, self._windows / self.spectra))

    def quality(self) -> Quality | None:
        """Detection limits fall as noise does. The origin is the least direct one, and times are the last."""
        self._end_quality()
        if self._quality is None:
            return None
        means = {name: self._mean(np.sqrt(s) if name in _LIMITS else s) for name, s in self._sums.items()}
        return replace(self._quality, origin=self._origin, **means)  # type: ignore[arg-type]

    def _end_quality(self) -> None:
        weight, squares = self._ppb.take_weights()
        self._weight += weight
        used = weight > 0
        if not used.any():
            return
        for name, total in self._sums.items():
            values = (
                np.nan if self._quality is None else getattr(self._quality, name)[used].astype(np.float64)
            )
            is_limit = name in _LIMITS
            total[used] += squares[used] * values**2 if is_limit else weight[used] * values
        if self._quality is not None:
            self._origin = np.maximum(self._origin, self._quality.origin * used)

    def _mean(self, total: Floats) -> Singles:
        return (total / np.where(self._weight > 0, self._weight, np.nan)).astype(np.float32)
