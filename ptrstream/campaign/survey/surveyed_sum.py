"""The peaks of one sum spectrum, in terms that hold for any kind of analyser."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, Mask, Singles

MIN_SHARP_SIGMAS = 4.5
"""A peak with less `sharp_sigmas` is doubtful."""


class SurveyedSum(NamedTuple):
    """The peaks of one sum, by rising m/z. The first six fields are (peaks,)."""

    mz: Floats
    mz_err: Floats
    """In m/z, as is `fwhm`."""
    fwhm: Floats
    area: Floats
    """In ions, as are `area_err` and `noise`."""
    area_err: Floats
    saturated: Mask
    noise_mz: Singles
    noise: Singles
    """The error of the area that a small peak at `noise_mz` would have; huge where nothing is recorded."""
    polarity: int
    seconds: float
    calibration: str
    """The method that gave the mass axis; empty if the stored axis had to be used."""
    axis_ppm: float | Floats
    """The error of the axis, which adds to `mz_err`: one value for all peaks, or one for each."""
    counted: bool = True
    """False for an Orbitrap, whose areas are not ions but heights times seconds."""
    sharp_sigmas: float | Floats = math.inf
    """How significantly a peak stands out from a smooth hump or tail: for all peaks, or for each.

    It is infinite if the peak can be no artefact of a larger one, and 0 if even a sharp peak may be that.
    """
    distorted: bool | Mask = False
    """Whether the detector has changed a peak's shape, so that its area is uncertain too."""


def pack(sums: Sequence[SurveyedSum], problem: str) -> bytes:
    """Return the sums of one file, and a message on any `problem` with it, as bytes.

    They are plain arrays and no pickle, since they may be read from another machine or an earlier run.
    """
    stream = io.BytesIO()
    arrays = {f"{name}{k}": value for k, one in enumerate(sums) for name, value in one._asdict().items()}
    np.savez_compressed(stream, count=len(sums), fault=problem, **arrays)
    return stream.getvalue()


def unpack(data: bytes) -> tuple[list[SurveyedSum], str]:
    """Return what was given to `pack`."""
    with np.load(io.BytesIO(data)) as arrays:
        rows = ([arrays[f"{name}{k}"] for name in SurveyedSum._fields] for k in range(int(arrays["count"])))
        sums = [SurveyedSum(*(value if value.ndim else value.item() for value in row)) for row in rows]
        return sums, str(arrays["fault"])
