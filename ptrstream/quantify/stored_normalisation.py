"""Recover from a stored result what its ppb were normalised to, and what that means for an average.

Neighbouring spectra share one running mean of the reagent signal, and so they share its error. The store
holds that mean, but neither its error nor its window. Both are estimated here, by the rules in `normalise`
and `reagent`.
"""

import json
import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.model import Basis, Floats, Method, Peak, Result
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.normalise import normalisation_method, reference_signal
from ptrstream.quantify.reagent import steady_window
from ptrstream.quantify.transmission import transmission


class ReferenceSignal(NamedTuple):
    """The signal that a result's ppb were divided by. The defaults stand for no normalisation."""

    cps: float = 1.0
    error: float = 0.0
    """Its relative error, after averaging."""
    window: int = 1
    """The number of spectra that it was averaged over."""

    def share(self, result: Result) -> Floats:
        """Return the share of each ppb's variance that comes from this signal, shape (ions,)."""
        shared = (result.cps.astype(np.float64) * self.error) ** 2
        whole = shared + result.cps_err.astype(np.float64) ** 2
        share: Floats = np.divide(shared, whole, np.zeros(whole.size), where=whole > 0)
        return share


class StoredNormalisation:
    """Finds the `ReferenceSignal` of stored results, and reads their settings once for each method."""

    def __init__(self) -> None:
        self._method: Method | None = None
        self._normalisation_method = "reagent"
        self._reagent_weights: list[float] = []
        self._internal: int | None = None
        self._is_averaged = True

    def of(self, result: Result) -> ReferenceSignal:
        """Return the signal that this result was normalised to."""
        if result.method is not self._method:
            self._read_settings(result.method)
        cps = result.instrument.get("reagent_cps", math.nan)
        if self._normalisation_method == "none" or not 0.0 < cps < math.inf:
            return ReferenceSignal()
        if not self._is_averaged:
            return ReferenceSignal(cps)
        signal = reference_signal(self._normalisation_method, result, self._reagent_weights, self._internal)
        error = signal.relative_error
        if not (0.0 < error < math.inf and result.duration_s > 0.0):
            return ReferenceSignal(cps)
        window = steady_window(error, result.duration_s)
        return ReferenceSignal(cps, error / math.sqrt(window), window)

    def _read_settings(self, method: Method) -> None:
        settings = json.loads(method.settings)
        section, preset = settings.get("normalisation", {}), settings.get("instrument", {}).get("preset")
        self._method = method
        like_vendor = bool(settings.get("like_vendor"))
        configured = normalisation_method(section.get("method"), preset)
        self._normalisation_method = "reagent" if like_vendor else configured
        # The vendor's recipe and intensities use each spectrum's own signal, so no two share its error.
        self._is_averaged = not like_vendor and (method.basis is None or method.basis.counted)
        points = [tuple(point) for point in settings.get("transmission", {}).get("points", ())]
        reagent_mz = np.array([reagent.mz for reagent in method.reagents])
        passed = transmission(points, reagent_mz, nominal=True).tolist()
        self._reagent_weights = [
            reagent.factor * passed[0] / own for reagent, own in zip(method.reagents, passed, strict=True)
        ]
        self._internal = _find_column(section["ion"], method) if section.get("ion") else None


def _find_column(text: str, method: Method) -> int | None:
    """Return the column that the engine took for an ion's name or formula, by the engine's own rule."""
    basis = Basis(tuple(Peak(ion.name, ion.mz, ion.ion) for ion in method.ions), method.reagents)
    return ResultColumns(Config(), basis, None, like_vendor=True, notices=Notices()).index_of(text)


def shared_error_factor(spectra: int, window: float) -> float:
    """Return by what factor a running mean over `window` spectra raises the variance of an average.

    The average is over `spectra` of its values, and is compared with one of independent values.
    """
    lags = np.arange(1, min(spectra, math.ceil(window)))
    return 1.0 + 2.0 * float((1.0 - lags / spectra) @ (1.0 - lags / window))
