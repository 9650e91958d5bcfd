"""The signal that a stored result's ppb were divided by, and what its noise does to an average."""

import json
import math
from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, Method, Result
from ptrstream.products.subset import choose_ions
from ptrstream.quantify.reagent import LONGEST_WINDOW_S, WANTED_ERROR


class Divisor(NamedTuple):
    cps: float = 1.0
    error: float = 0.0
    """Relative."""
    window: int = 1
    """The spectra that the engine averaged it over, and which therefore share its error."""

    def share(self, result: Result) -> Floats:
        """The part of each ppb's variance that is the divisor's."""
        shared = (result.cps.astype(np.float64) * self.error) ** 2
        whole = shared + result.cps_err.astype(np.float64) ** 2
        share: Floats = np.divide(shared, whole, np.zeros(whole.size), where=whole > 0)
        return share


class Divisors:
    def __init__(self) -> None:
        self._method: Method | None = None
        self._kind = "reagent"
        self._internal: list[int] = []

    def of(self, result: Result) -> Divisor:
        if result.method is not self._method:
            self._take(result.method)
        cps = result.instrument.get("reagent_cps", math.nan)
        if self._kind == "none" or not 0.0 < cps < math.inf:
            return Divisor()
        if result.method.basis and not result.method.basis.counted:
            # An intensity is never averaged, so no two spectra share its error.
            return Divisor(cps)
        if self._kind == "internal":
            rates, errors = result.cps[self._internal], result.cps_err[self._internal]
        else:
            rates, errors = result.reagent_cps * self._factors, result.reagent_cps_err * self._factors
        total = float(rates.sum())
        own_error = math.sqrt(float(errors @ errors)) / total if total > 0.0 else math.nan
        if not (0.0 < own_error < math.inf and result.duration_s > 0.0):
            return Divisor(cps)
        longest = max(int(LONGEST_WINDOW_S / result.duration_s), 1)
        window = min(math.ceil((own_error / WANTED_ERROR) ** 2), longest)
        return Divisor(cps, own_error / math.sqrt(window), window)

    def _take(self, method: Method) -> None:
        self._method = method
        self._factors = np.array([reagent.factor for reagent in method.reagents])
        settings = json.loads(method.settings)
        normalisation = settings.get("normalisation", {})
        is_vocus = settings.get("instrument", {}).get("preset") == "vocus"
        self._kind = normalisation.get("method") or ("none" if is_vocus else "reagent")
        self._internal = choose_ions([normalisation.get("ion") or ""], method, lambda _: None)[:1]


def shared_error_factor(spectra: int, window: float) -> float:
    """The variance of the mean of `spectra` running means over `window`, over that of independent values."""
    lags = np.arange(1, min(spectra, math.ceil(window)))
    return 1.0 + 2.0 * float((1.0 - lags / spectra) @ (1.0 - lags / window))
