"""Recover from a stored result what its ppb were normalised to, and what that means for an average.

Neighbouring spectra share one running mean of the reagent signal, and so they share its error. The store
holds that mean, but neither its error nor its window. Both are estimated here, by the rules in `normalise`
and `reagent`.
"""

import contextlib
import json
import math
from typing import NamedTuple

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.model import Floats, InputError, Method, Result
from ptrstream.quantify.normalise import normalisation_method, reference_signal
from ptrstream.quantify.reagent import steady_window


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
        self._reagent_factors: list[float] = []
        self._internal: int | None = None

    def of(self, result: Result) -> ReferenceSignal:
        """Return the signal that this result was normalised to."""
        if result.method is not self._method:
            self._read_settings(result.method)
        cps = result.instrument.get("reagent_cps", math.nan)
        if self._normalisation_method == "none" or not 0.0 < cps < math.inf:
            return ReferenceSignal()
        if result.method.basis and not result.method.basis.counted:
            # An intensity is never averaged, so no two spectra share its error.
            return ReferenceSignal(cps)
        # The reagent ions are weighted without their transmission here. That bears only on the error.
        signal = reference_signal(self._normalisation_method, result, self._reagent_factors, self._internal)
        error = signal.relative_error
        if not (0.0 < error < math.inf and result.duration_s > 0.0):
            return ReferenceSignal(cps)
        window = steady_window(error, result.duration_s)
        return ReferenceSignal(cps, error / math.sqrt(window), window)

    def _read_settings(self, method: Method) -> None:
        settings = json.loads(method.settings)
        section, preset = settings.get("normalisation", {}), settings.get("instrument", {}).get("preset")
        self._method = method
        self._normalisation_method = normalisation_method(section.get("method"), preset)
        self._reagent_factors = [reagent.factor for reagent in method.reagents]
        self._internal = _find_column(section["ion"], method) if section.get("ion") else None


def _find_column(text: str, method: Method) -> int | None:
    """Return the first column with that name or formula. An exact match comes before any other spelling."""
    found = [k for k, ion in enumerate(method.ions) if text in (ion.name, ion.ion)]
    found += [k for k, ion in enumerate(method.ions) if ion.name.casefold() == text.casefold()]
    with contextlib.suppress(InputError):
        formula = parse_ion(text).text
        found += [k for k, ion in enumerate(method.ions) if formula in (ion.name, ion.ion)]
    return found[0] if found else None


def shared_error_factor(spectra: int, window: float) -> float:
    """Return by what factor a running mean over `window` spectra raises the variance of an average.

    The average is over `spectra` of its values, and is compared with one of independent values.
    """
    lags = np.arange(1, min(spectra, math.ceil(window)))
    return 1.0 + 2.0 * float((1.0 - lags / spectra) @ (1.0 - lags / window))
