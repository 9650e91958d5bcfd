"""Write durations for messages."""


def duration_text(seconds: float) -> str:
    """Return a duration in the unit that a person would choose, such as "2.5 h"."""
    for unit, length_s in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if abs(seconds) >= 2 * length_s:
            return f"{seconds / length_s:.1f} {unit}"
    return f"{seconds:.2f} s" if abs(seconds) < 10 else f"{seconds:.0f} s"


span = duration_text
