"""The water cluster, O2+ and NO+ relative to H3O+, which show the health of the ion source."""

from collections.abc import Mapping, Sequence

import numpy as np

from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.quantify.transmission import transmission


class SourcePurity:
    """Computes the ratios of the source ions. `points` are those of the transmission curve."""

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        transmissions = transmission(points, np.array([ion.mz for ion in SOURCE_IONS]), nominal=True).tolist()
        self._scales = [
            (f"{ion.key}_cps", f"{ion.key}_ratio", ion.factor / own)
            for ion, own in zip(SOURCE_IONS, transmissions, strict=True)
        ]

    def ratios(self, instrument: Mapping[str, float]) -> dict[str, float]:
        """Return each ``KEY_ratio``, corrected for transmission, from the extract stage's ``KEY_cps``."""
        (primary, _, scale), *others = self._scales
        hydronium = instrument.get(primary, 0.0) * scale
        if not hydronium > 0.0:
            return {}
        return {
            ratio: instrument[rate] * scale / hydronium for rate, ratio, scale in others if rate in instrument
        }
