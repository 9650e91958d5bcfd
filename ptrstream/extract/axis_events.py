"""Report when the mass axis is lost, and when it is found again."""

from ptrstream.model import NO_FLAGS, Event, Flag

_AXIS_FLAGS = (Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS).value
_MESSAGES = {
    NO_FLAGS: "the mass axis is calibrated",
    Flag.AXIS_HELD: "the calibrants are gone or disagree, so the last good mass axis is held",
    Flag.UNCALIBRATED: "no known ions were found to calibrate on, so the stored mass axis is used as it is; "
    "mass_axis.calibrants can name some",
    Flag.NO_AXIS: "no values: there is no stored mass axis, and none was found from the spectra",
}
# Weak calibrants can come and go with every spectrum. The flags show that; the events need not.
_MIN_SPACING_NS = 30 * 10**9


class AxisEvents:
    """Remembers the state of the mass axis that was reported last."""

    def __init__(self) -> None:
        self._reported: dict[str, int] = {}
        self._reported_at_ns: int | None = None

    def follow(self, time_ns: int, flags: int, chemistry: str) -> tuple[Event, ...]:
        """Return an event if a spectrum's `flags` show a new state.

        Each polarity of an Orbitrap is a `chemistry` with an axis of its own.
        """
        bits = flags & _AXIS_FLAGS
        if bits == self._reported.get(chemistry, 0):
            return ()
        if self._reported_at_ns is not None and abs(time_ns - self._reported_at_ns) < _MIN_SPACING_NS:
            return ()
        self._reported[chemistry], self._reported_at_ns = bits, time_ns
        state = Flag(bits)
        return (Event("mass_axis", time_ns, _MESSAGES[state], {"state": state.text or "calibrated"}),)
