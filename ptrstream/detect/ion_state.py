"""What the plume test remembers of each ion, and the settings that all ions share in one spectrum."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.model import Floats

FIRST_SPECTRA = 5
"""The background starts as the median of this many spectra. The test begins with the next one."""

QUIET, RISE, DIP = 0.0, 1.0, 2.0
"""The phases of an ion: near its background, clearly above it, or clearly below it."""


class IonState:
    """The fields of one ion's record. To add a field, add a line here. Every field starts as 0.

    Signals are normalised count rates, variances are their squares, and times are numbers of spectra.
    The class only describes the record: the numbers are in a numpy array (see `as_records`).
    """

    phase: float
    """`QUIET`, `RISE` or `DIP`."""
    age: float
    """How long the present rise, dip or tail has lasted."""
    last_signal: float
    recent_signal: float
    """The signal, smoothed over about two spectra."""
    first_signals: Floats
    """The first `FIRST_SPECTRA` signals."""

    # The background.
    spectra: float
    """The number of spectra that the background is estimated from."""
    background: float
    extra_variance: float
    """The uncertainty of the background beyond the usual one, for example after a pause."""
    trend: float
    """The change of the background per spectrum."""
    slow_trend: float
    """The trend, smoothed over a ten times longer time."""
    tail: float
    """What a finished plume, or the air of another inlet, still adds to the background."""
    variance_in_tail: float
    """The part of `extra_variance` that does not matter now, because the tail has followed the signal."""
    saved_background: float
    older_background: float
    """The background at two earlier times. A gradual rise is measured from the older one."""

    # The noise.
    noise: float
    """The standard deviation of white and slow noise together."""
    counting_variance: float
    """The stated variance, at the background. Mostly it is that of counting statistics."""
    scatter_variance: float
    """The measured white noise: half the mean square of the steps from one spectrum to the next."""
    noise_level: float
    """The signal for which the measured variances hold. It is 0 if they have not been scaled yet."""
    early_steps: float
    """The number of steps that went into `scatter_variance` while the estimates were new."""
    jump_variance: float
    """The usual variance of the signal about `recent_signal`."""
    smooth_residual: float
    """The signal less the background, smoothed over a few spectra."""
    smooth_variance: float
    """The mean square of `smooth_residual`, which measures the slow noise."""
    dip_is_noise: float
    """1 if the present dip began gently and has no known cause, so that it counts as slow noise."""

    # The test.
    cusum_up: float
    """The cumulative sum that detects a rise, in standard deviations."""
    cusum_down: float
    """The cumulative sum that detects a dip or, during a rise, its end."""
    up_run: float
    down_run: float
    """For how many spectra each of the two sums has been above 0."""
    rise_peak: float
    rise_sum: float
    """The largest excess over the background in the present rise, and the sum of the excesses."""
    background_correction: float
    """By how much the background was lowered because it had followed the start of a gradual rise."""


_RECORD = np.dtype(
    (
        np.record,
        [
            (name, "f8", (FIRST_SPECTRA,) if kind is Floats else ())
            for name, kind in IonState.__annotations__.items()
        ],
    )
)

IonStates = NDArray[Any]
"""A record for each ion. ``states[3].noise`` is the noise of one ion, and ``states["noise"]`` that of all."""


def new_table(ions: int) -> Floats:
    """Return the storage for `ions` records. It is a plain array, because a checkpoint can hold no other."""
    return np.zeros((ions, _RECORD.itemsize // 8))


def as_records(table: Floats) -> IonStates:
    """Return a view of the table in which the fields have their names."""
    return np.ndarray(len(table), _RECORD, buffer=table)


class CusumSettings(NamedTuple):
    """The settings that hold for all ions in one spectrum."""

    smoothing: float
    """The weight of a new value in the background: 1 over the number of spectra that it remembers."""
    threshold: float
    """The value of the cumulative sum at which a rise or a dip begins."""
    reagent_error: float
    """The relative error of the reagent signal. No ion has less noise than this."""
    source_surge: float
    """A rise by up to this share of the background may come from the ion source, and is ignored."""
    disturbed: bool
    """A dip now has a known cause, such as a plume or a weak source, and says nothing about the noise."""
    frozen: bool
    """A large plume pulls other ions up or down, and their backgrounds must not follow."""
    step_spectra: float
    """After this many spectra, a dip or a tail becomes the new background."""
    end_spectra: float
    """An ion must be back near its background for this many spectra before its rise ends."""
    save_background: bool
    """Whether to renew `saved_background` and `older_background` in this spectrum."""
    one_ion: float = 0.0
    """The signal that one ion in this spectrum gives. It is 0 where ions are not counted."""
