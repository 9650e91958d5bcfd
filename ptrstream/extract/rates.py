"""What a time-of-flight extractor returns for one spectrum, and how that becomes its signals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.extract.targets import Targets
from ptrstream.model import (
    NO_FLAGS,
    Basis,
    Event,
    Flag,
    FlagBits,
    Floats,
    MassAxis,
    Signals,
    Singles,
    Spectrum,
)

# These flags of a listed ion or a reagent ion also show in the flags of the whole spectrum.
_SHARED_FLAGS = (Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED).value
# With these flags, the rate of a source ion says nothing about the health of the source.
_UNUSABLE = (Flag.SATURATED | Flag.NONLINEAR).value
# A doubtful reagent ion casts its doubt on every ion, if it can change the reagent signal by this share.
_REAGENT_DOUBTS = (Flag.SATURATED | Flag.NONLINEAR | Flag.OVERLAPPED | Flag.INTERFERENCE).value
_NOTABLE_REAGENT_SHARE = 0.05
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
    nonlinearity: Floats | None = None
    """By what share each rate is likely off, if the detector has been seen to leave its linear range."""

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
    of_reagents = 0
    for index in targets.reagents:
        of_reagents |= rates.ion_flags.item(index)
    flags = int(spectrum.flags) | int(rates.flags) | (any_ion | of_reagents) & _SHARED_FLAGS
    if of_reagents & _REAGENT_DOUBTS and (doubts := _doubts_from_reagents(rates, targets, basis)):
        flags, ion_flags = flags | doubts, ion_flags | np.uint32(doubts)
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


def _doubts_from_reagents(rates: Rates, targets: Targets, basis: Basis) -> int:
    """Return the flags of those reagent ions whose doubt matters to the normalisation."""
    indices, factors = list(targets.reagents), np.array([reagent.factor for reagent in basis.reagents])
    cps, flags = np.abs(rates.cps[indices] * factors), rates.ion_flags[indices] & np.uint32(_REAGENT_DOUBTS)
    # The error says how far a neighbour may have moved a value. A saturated one may be off by any amount.
    may_be_off = np.where(flags & Flag.SATURATED.value, cps, rates.cps_err[indices] * factors)
    if rates.nonlinearity is not None:
        may_be_off = np.maximum(
            may_be_off, cps * rates.nonlinearity[indices] * (flags & Flag.NONLINEAR.value != 0)
        )
    return int(np.bitwise_or.reduce(flags[may_be_off > _NOTABLE_REAGENT_SHARE * np.nansum(cps)]))
