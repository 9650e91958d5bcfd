"""Choose among Ionicon's stored transmission and primary-ion settings. Two channels name the active ones."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ptrstream.model import Floats, Reagent, Setup

MzFactors = tuple[tuple[float, float], ...]
_MAX_POINTS = 1_000


def mz_factors(masses: Floats, factors: Floats) -> MzFactors:
    """Return (m/z, factor) pairs, without the zeros that pad a table, and with each m/z only once."""
    used = (masses > 0) & (factors > 0) & np.isfinite(masses) & np.isfinite(factors)
    pairs = zip(masses[used][:_MAX_POINTS].tolist(), factors[used][:_MAX_POINTS].tolist(), strict=True)
    return tuple(dict(pairs).items())


class SetupSelector:
    """This gives each spectrum its `Setup`, which is the same object until a setting changes."""

    def __init__(
        self,
        base: Setup,
        reagents: Sequence[MzFactors],
        transmissions: Sequence[MzFactors],
        reagent_channel: str | None,
        transmission_channel: str | None,
    ) -> None:
        self._reagents = [tuple(Reagent(*pair) for pair in setting) for setting in reagents]
        self._transmissions = [tuple(sorted(setting)) for setting in transmissions]
        self._channels = (reagent_channel, transmission_channel)
        self._indices: list[float | None] = []
        self.current = base

    def select(self, channels: Mapping[str, float]) -> Setup:
        """Return the setup for a spectrum with these channel values."""
        indices = [channels[name] if name else None for name in self._channels]
        if indices != self._indices:
            self._indices = indices
            reagents = _active(self._reagents, indices[0])
            transmission = _active(self._transmissions, indices[1])
            if (reagents, transmission) != (self.current.reagents, self.current.transmission):
                self.current = dataclasses.replace(self.current, reagents=reagents, transmission=transmission)
        return self.current


def _active[Item](settings: Sequence[tuple[Item, ...]], index: float | None) -> tuple[Item, ...]:
    """Return setting number `index`. If there is no such setting but only one in all, return that one."""
    filled = [setting for setting in settings if setting]
    if index is None:
        return filled[0] if filled else ()
    if math.isfinite(index) and 0 <= round(index) < len(settings) and settings[round(index)]:
        return settings[round(index)]
    return filled[0] if len(filled) == 1 else ()
