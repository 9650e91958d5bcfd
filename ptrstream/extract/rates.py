"""What a time-of-flight extractor returns for one spectrum, and how that becomes its signals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.extract.targets import Targets
from ptrstream.model import NO_FLAGS, Basis, Event, Flag, FlagBits, MassAxis, Signals, Singles, Spectrum

# These flags of a listed ion or a reagent ion also show in the flags of the whole spectrum.
_SHARED_FLAGS = (Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED).value
# With these flags, the rate of a source ion says nothing about the health of the source.
_UNUSABLE = (Flag.SATURATED | Flag.NONLINEAR).value
_SOURCE_KEYS = tuple(f"{ion.key}_cps" for ion in SOURCE_IONS)


class Rates(NamedTuple):
    """The count rates of one spectrum. Arrays follow `Targets.peaks`; NaN is unknown."""

    cps: Singles
    cps_err: Singles
    ion_flags: FlagBits
    flags: Flag
    axis: MassAxis | None
    residual_ppm: float
    instrument: Mapping[str, float]

    @classmethod
    def without_axis(cls, size: int, flags: Flag) -> Rates:
        """Return `size` unknown rates, for a spectrum that has no mass axis."""
        unknown = np.full(size, np.nan, np.float32)
        return cls(
            unknown, unknown.copy(), np.zeros(size, np.uint32), flags | Flag.NO_AXIS, None, math.nan, {}
        )


def to_signals(
    spectrum: Spectrum, rates: Rates, targets: Targets, basis: Basis, events: tuple[Event, ...]
) -> Signals:
    """Sort the rates into those of the listed ions, the reagent ions and the other ions of the source."""
    listed = len(basis.peaks)
    ion_flags = rates.ion_flags[:listed]
    any_ion = int(np.bitwise_or.reduce(ion_flags))
    for index in targets.reagents:
        any_ion |= rates.ion_flags.item(index)
    flags = int(spectrum.flags) | int(rates.flags) | any_ion & _SHARED_FLAGS
    instrument = dict(rates.instrument)
    for key, index in zip(_SOURCE_KEYS, targets.source_ions, strict=False):
        if not rates.ion_flags.item(index) & _UNUSABLE and math.isfinite(cps := rates.cps.item(index)):
            instrument[key] = cps
    reagents = np.array(targets.reagents, np.int64)
    return Signals(
        run=spectrum.run,
        seq=spectrum.seq,
        time_ns=spectrum.time_ns,
        duration_s=spectrum.duration_s,
        flags=Flag(flags) if flags else NO_FLAGS,
        axis=rates.axis,
        residual_ppm=rates.residual_ppm,
        basis=basis,
        cps=rates.cps[:listed],
        cps_err=rates.cps_err[:listed],
        ion_flags=ion_flags,
        reagent_cps=rates.cps.take(reagents),
        reagent_cps_err=rates.cps_err.take(reagents),
        instrument=instrument,
        channels=spectrum.channels,
        events=events,
    )
