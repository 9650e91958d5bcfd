"""The time integral of a value over a sliding window, for alarms on averages."""

from ptrstream.alarms.memory import RuleMemory

_BINS = 240
"""The window is kept in this many bins, so that 8 hours at 10 Hz are a few hundred numbers."""


def add(
    memory: RuleMemory, key: str, window_s: float, end_s: float, duration_s: float, value: float
) -> tuple[float, float]:
    """Add one measurement to a window.

    Args:
        memory: Where the bins are kept.
        key: The name of this window in `memory`.
        window_s: The length of the window.
        end_s: When the measurement ended. The window now ends there.
        duration_s: How long the measurement took.
        value: The measured value.

    Returns:
        The integral over the window (the unit of `value` times s), and the measured time in it (s).
    """
    # A bin is [start, end, integral, measured time]. Only the open bin has to be stored each time.
    closed_bins, open_bin = memory.get(f"{key} closed", []), memory.get(f"{key} open")
    window_start_s = end_s - window_s
    if open_bin is not None and end_s - open_bin[0] > window_s / _BINS:
        closed_bins = [old for old in (*closed_bins, open_bin) if old[1] > window_start_s]
        memory.put(f"{key} closed", closed_bins)
        open_bin = None
    bin_start_s, _, bin_integral, bin_measured_s = open_bin or (end_s - duration_s, 0.0, 0.0, 0.0)
    open_bin = [bin_start_s, end_s, bin_integral + value * duration_s, bin_measured_s + duration_s]
    memory.put(f"{key} open", open_bin)

    integral = measured_s = 0.0
    for bin_start_s, bin_end_s, bin_integral, bin_measured_s in (*closed_bins, open_bin):
        # The oldest bin counts only with the share of it that is still in the window.
        share = 1.0
        if bin_start_s < window_start_s:
            share = max(bin_end_s - window_start_s, 0.0) / max(bin_end_s - bin_start_s, 1e-9)
        integral += share * bin_integral
        measured_s += share * bin_measured_s
    return integral, measured_s
