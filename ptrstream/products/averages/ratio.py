"""The average of a window, with ppb as the ratio of the mean signals.

A spectrum's ppb is its ion signal over the reagent signal, less a background. If ppb is weighted by duration
times reagent signal, its mean is the summed ion signal over the summed reagent signal. Each spectrum still
keeps the zero and the sensitivity that held for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ptrstream.model import Floats, Quality, Result, Singles
from ptrstream.products.averages.mean import WeightedMean, average, duration_weight
from ptrstream.products.windows import Window
from ptrstream.quantify.stored_normalisation import ReferenceSignal, StoredNormalisation, shared_error_factor

_AVERAGED_FIELDS = ("sensitivity", "accuracy", "background_ppb")
"""The fields of `Quality` that are averaged with the weights of ppb."""
_DETECTION_LIMITS = ("lod_ppb", "lod_counting_ppb")
"""The fields of `Quality` that are added in quadrature, so that they fall as the noise of the mean does."""


class RatioOfMeans:
    """The product that the export writes. Call it with each window.

    Args:
        select: Cuts a result down to the ions and channels that are wanted. It is applied here and not
            before, because the normalisation may use an ion that is not wanted.
    """

    def __init__(self, select: Callable[[Result], Result]) -> None:
        self._select = select
        self._normalisation = StoredNormalisation()

    def __call__(self, window: Window) -> Result:
        """Average all results of `window`. Everything but ppb and the quality is as in `average`."""
        sums: _RatioSums | None = None

        def selected_results() -> Iterator[Result]:
            # A window can be read only once, so these sums are made while `average` reads it.
            nonlocal sums
            for whole in window.results:
                result = self._select(whole)
                sums = sums or _RatioSums(result.ppb.size)
                sums.add(result, self._normalisation.of(whole))
                yield result

        mean = average(selected_results(), independent=True)
        assert mean and sums
        ppb, ppb_err = sums.ppb()
        return replace(mean, ppb=ppb, ppb_err=ppb_err, quality=sums.quality())


class _RatioSums:
    """Running sums of ppb and of the quality, weighted by duration times reagent signal."""

    def __init__(self, ions: int) -> None:
        self._spectra = self._smoothing_sum = 0
        self._ppb = WeightedMean(ions)
        # One quality holds for many spectra, so its arrays are added only when it changes.
        self._quality: Quality | None = None
        self._weight = np.zeros(ions)
        self._sums = {name: np.zeros(ions) for name in (*_AVERAGED_FIELDS, *_DETECTION_LIMITS)}
        self._origin = np.zeros(ions, np.uint8)

    def add(self, result: Result, reference: ReferenceSignal) -> None:
        if result.quality is not self._quality:
            self._add_quality()
            self._quality = result.quality
        shared = reference.share(result) if reference.window > 1 else None
        self._ppb.add(result.ppb, result.ppb_err, reference.cps * duration_weight(result), shared)
        self._smoothing_sum += reference.window
        self._spectra += 1

    def ppb(self) -> tuple[Singles, Singles]:
        """Return the mean ppb and its error, each with shape (ions,)."""
        return self._ppb.values(shared_error_factor(self._spectra, self._smoothing_sum / self._spectra))

    def quality(self) -> Quality | None:
        """Return the quality of the mean. It has the least direct origin, and the last quality's times."""
        self._add_quality()
        if self._quality is None:
            return None
        means = {
            name: self._per_weight(np.sqrt(total) if name in _DETECTION_LIMITS else total)
            for name, total in self._sums.items()
        }
        return replace(self._quality, origin=self._origin, **means)  # type: ignore[arg-type]

    def _add_quality(self) -> None:
        """Add the present quality, with the weights of the spectra that it held for."""
        weight, squared_weight = self._ppb.take_weights()
        self._weight += weight
        used = weight > 0
        if not used.any():
            return
        for name, total in self._sums.items():
            values = (
                np.nan if self._quality is None else getattr(self._quality, name)[used].astype(np.float64)
            )
            is_limit = name in _DETECTION_LIMITS
            total[used] += squared_weight[used] * values**2 if is_limit else weight[used] * values
        if self._quality is not None:
            self._origin = np.maximum(self._origin, self._quality.origin * used)

    def _per_weight(self, total: Floats) -> Singles:
        return (total / np.where(self._weight > 0, self._weight, np.nan)).astype(np.float32)
