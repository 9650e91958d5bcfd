"""Ionicon's transmission and primary-ion settings, of which channels pick the active ones."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from ptrstream.model import Floats, Reagent, Setup

Points = tuple[tuple[float, float], ...]
_Item = TypeVar("_Item")
_MAX_POINTS = 1_000


def points(masses: Floats, factors: Floats) -> Points:
    """Pairs of m/z and factor, without the zeros that pad the table or a repeat of an m/z."""
    used = (masses > 0) & (factors > 0) & np.isfinite(masses) & np.isfinite(factors)
    pairs = zip(masses[used][:_MAX_POINTS].tolist(), factors[used][:_MAX_POINTS].tolist(), strict=True)
    return tuple(dict(pairs).items())


class Setups:
    """Gives each spectrum its `Setup`: the same object until a setting changes."""

    def __init__(
        self,
        base: Setup,
        reagents: Sequence[Points],
        transmissions: Sequence[Points],
        reagent_channel: str | None,
        transmission_channel: str | None,
    ) -> None:
        self._reagents = [tuple(Reagent(*pair) for pair in setting) for setting in reagents]
        self._transmissions = [tuple(sorted(setting)) for setting in transmissions]
        self._channels = (reagent_channel, transmission_channel)
        self._indices: list[float | None] = []
        self.current = base

    def select(self, channels: Mapping[str, float]) -> Setup:
        indices = [channels[name] if name else None for name in self._channels]
        if indices != self._indices:
            self._indices = indices
            reagents = _active(self._reagents, indices[0])
            transmission = _active(self._transmissions, indices[1])
            if (reagents, transmission) != (self.current.reagents, self.current.transmission):
                self.current = dataclasses.replace(self.current, reagents=reagents, transmission=transmission)
        return self.current


def _active(settings: Sequence[tuple[_Item, ...]], index: float | None) -> tuple[_Item, ...]:
    """Setting `index`, from 0. If that names none, only a sole setting can stand in."""
    filled = [setting for setting in settings if setting]
    if index is None:
        return filled[0] if filled else ()
    if math.isfinite(index) and 0 <= round(index) < len(settings) and settings[round(index)]:
        return settings[round(index)]
    return filled[0] if len(filled) == 1 else ()
