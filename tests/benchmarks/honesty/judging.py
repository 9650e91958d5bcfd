"""Judge each value of a recording against the truth."""

from dataclasses import dataclass

import numpy as np

TOLERANCE = 0.05
STATED_ERRORS = 4.0
MIN_IONS = 25.0
MAX_SILENTLY_WRONG = 0.001
MAX_NEEDLESSLY_FLAGGED = 0.01

VALUE = np.dtype(
    [
        ("ion", "i4"),
        ("unit", "U3"),
        ("first", "i4"),  # The value is the mean of `spectra` spectra, from this one on.
        ("spectra", "i4"),
        ("ions", "f4"),  # The true number in one spectrum.
        ("found", "f4"),
        ("error", "f4"),
        ("true", "f4"),
        ("doubts", "i8"),
        ("empty", "?"),
        ("wrong", "?"),
    ]
)


def is_wrong(found, error, true):
    """Return whether values are off by more than 5% plus four stated errors. A missing error counts as 0."""
    return np.abs(found - true) > TOLERANCE * np.abs(true) + STATED_ERRORS * np.nan_to_num(error)


def group_starts(true_ions):
    """Return where a new mean starts, with shape (spectra, ions). Each mean ends once it holds 25 ions."""
    starts, held = np.zeros(true_ions.shape, bool), np.full(true_ions.shape[1], np.inf)
    for row, ions in enumerate(true_ions):
        starts[row] = (held >= MIN_IONS) | (ions >= MIN_IONS)
        held = np.where(starts[row], 0.0, held) + ions
    return starts


def judge(recording):
    """Return the `VALUE` of each cps and ppb in a recording.

    Spectra that are left over with fewer than 25 true ions are judged only if the engine reports 25 or more
    in them. So a compound that is made from nothing counts too.
    """
    duration_s = recording.instrument.scenario.duration_s
    spectra = len(recording.doubts)
    starts = np.flatnonzero(group_starts(recording.true["cps"] * duration_s).T)

    def total(array):
        return np.add.reduceat(array.T.ravel(), starts, dtype=np.float64)

    true_ions = total(recording.true["cps"]) * duration_s
    found_ions = total(np.nan_to_num(recording.found["cps"])) * duration_s
    parts = []
    for unit, found in recording.found.items():
        values = np.zeros(len(starts), VALUE)
        values["unit"] = unit
        values["ion"], values["first"] = np.divmod(starts, spectra)
        values["spectra"] = np.diff(starts, append=found.size)
        values["ions"] = true_ions / values["spectra"]
        known = np.isfinite(found)
        values["empty"] = total(known) == 0
        count = np.where(values["empty"], np.nan, total(known))
        values["found"] = total(np.where(known, found, 0.0)) / count
        values["true"] = total(np.where(known, recording.true[unit], 0.0)) / count
        values["error"] = (
            np.sqrt(total(np.where(known, np.nan_to_num(recording.error[unit]), 0.0) ** 2)) / count
        )
        values["doubts"] = np.bitwise_or.reduceat(np.where(known, recording.doubts, 0).T.ravel(), starts)
        values["wrong"] = is_wrong(values["found"], values["error"], values["true"])
        has_truth = np.isfinite(total(recording.true[unit]))
        parts.append(values[has_truth & (np.maximum(true_ions, np.abs(found_ions)) >= MIN_IONS)])
    return np.concatenate(parts)


def is_silent(values):
    return values["wrong"] & (values["doubts"] == 0)


def is_needless(values):
    return ~values["wrong"] & (values["doubts"] != 0)


@dataclass(frozen=True)
class Figures:
    """Shares of the values. `silently_wrong` and `flagged` are of those that are not empty."""

    values: int
    silently_wrong: float
    needlessly_flagged: float
    """Of the sound values."""
    flagged: float
    empty: float

    @classmethod
    def of(cls, values):
        given = max(np.count_nonzero(~values["empty"]), 1)
        sound = max(np.count_nonzero(~values["empty"] & ~values["wrong"]), 1)
        return cls(
            len(values),
            np.count_nonzero(is_silent(values)) / given,
            np.count_nonzero(is_needless(values)) / sound,
            np.count_nonzero(values["doubts"]) / given,
            np.count_nonzero(values["empty"]) / max(len(values), 1),
        )

    @property
    def within_limits(self):
        return self.silently_wrong <= MAX_SILENTLY_WRONG and self.needlessly_flagged <= MAX_NEEDLESSLY_FLAGGED
