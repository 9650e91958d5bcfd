"""The quantities in a netCDF or ICARTT file, their units, and column names that these formats allow."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.model import Result

_UNIT_ENDINGS = {"mbar": "mbar", "v": "V", "c": "degC", "td": "Td", "s": "s", "cps": "s-1", "ratio": "none"}
_GREEK = {"\u03b1": "alpha", "\u03b2": "beta", "\u03b3": "gamma", "\u03bc": "u", "\u00b0": "deg"}


class Quantity(NamedTuple):
    """How one quantity is described in a file."""

    meaning: str
    cf_unit: str | None
    icartt_unit: str
    ending: str
    """What ICARTT adds to the name of the ion."""
    dtype: str = "f4"


QUANTITIES = {
    "ppb": Quantity("volume mixing ratio", "1e-9", "ppbv", ""),
    "ppb_err": Quantity("counting error of the mixing ratio (one sigma)", "1e-9", "ppbv", "_err"),
    "cps": Quantity("ion count rate at the detector", "s-1", "s-1", "_cps"),
    "cps_err": Quantity("counting error of the count rate (one sigma)", "s-1", "s-1", "_cpserr"),
    "flags": Quantity("flags of the ion", None, "none", "_flags", "i4"),
    "lod_ppb": Quantity("detection limit: twice the scatter in a zero", "1e-9", "ppbv", "_LOD"),
    "lod_counting_ppb": Quantity("detection limit: signal-to-noise ratio of 3", "1e-9", "ppbv", "_LODcnt"),
    "accuracy": Quantity("relative accuracy of the sensitivity (one sigma)", "1", "none", "_acc"),
    "sensitivity": Quantity(
        "sensitivity in normalised counts per second per ppb", "1e9 s-1", "ncps/ppbv", "_sens"
    ),
    "background_ppb": Quantity("background that was subtracted", "1e-9", "ppbv", "_bkg"),
    "origin": Quantity("origin of the sensitivity", None, "none", "_origin", "i1"),
}

_AS_INTENSITY = {
    "ppb_err": ("precision of the mixing ratio (one sigma)", "1e-9", "ppbv"),
    "cps": ("ion intensity in the instrument's own units; not a count rate", "1", "arbitrary"),
    "cps_err": ("precision of the ion intensity (one sigma); not a counting error", "1", "arbitrary"),
    "sensitivity": ("sensitivity in normalised intensity per ppb", "1e9", "1/ppbv"),
}


def describe_quantity(quantity: str, intensities: bool) -> Quantity:
    """Return the description of a quantity. Some differ in a file of `intensities`."""
    usual = QUANTITIES[quantity]
    if intensities and quantity in _AS_INTENSITY:
        return Quantity(*_AS_INTENSITY[quantity], usual.ending)
    return usual


def channel_unit(channel: str, intensities: bool) -> str:
    """Return a channel's unit as ICARTT writes it, from the brackets or the ending of its full name."""
    if intensities and channel.endswith("_cps"):
        return "arbitrary"
    if match := re.search(r"\[([^][]*)\]\s*$", channel):
        return match[1].strip() or "none"
    return _UNIT_ENDINGS.get(channel.rpartition("_")[2], "unknown") if "_" in channel else "unknown"


def values_of(result: Result, quantity: str) -> NDArray[Any] | float:
    """Return one quantity of a result with shape (ions,), or a single value for "unknown"."""
    if quantity == "flags":
        return result.ion_flags
    if hasattr(result, quantity):
        values: NDArray[Any] = getattr(result, quantity)
    elif result.quality is None:
        return 0 if quantity == "origin" else np.nan
    else:
        values = getattr(result.quality, quantity)
    return values


def to_ascii(text: str) -> str:
    """Convert text to ASCII. Accents are dropped, and other characters become Python escapes."""
    letters = (_GREEK.get(c, c) for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "backslashreplace").decode()


class UniqueNames:
    """Makes names of ASCII letters, digits and underscores. They begin with a letter.

    No two names are the same, even if upper and lower case count as equal.
    """

    def __init__(self, longest: int, reserved: tuple[str, ...] = ()) -> None:
        self._longest = longest
        self._taken = {name.lower() for name in reserved}

    def make(self, text: str, endings: tuple[str, ...] = ("",)) -> str:
        """Return a name for `text` that is still free with each of `endings`, and reserve all those."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", to_ascii(text)).strip("_")
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        room = self._longest - max(map(len, endings))
        name, number = stem[:room], 1
        while any((name + ending).lower() in self._taken for ending in endings):
            number += 1
            name = f"{stem[: room - len(str(number)) - 1]}_{number}"
        self._taken.update((name + ending).lower() for ending in endings)
        return name
