"""How long to wait before trying something again."""


class Backoff:
    """A wait that doubles with each failure in a row, from `first_s` up to `longest_s`."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._wait_s = 0.0
        self.failures = 0
        """The number of failures since the last success."""

    def failed(self) -> float:
        """Count one more failure, and return the seconds to wait before the next try."""
        self._wait_s = min(max(2 * self._wait_s, self._first_s), self._longest_s)
        self.failures += 1
        return self._wait_s

    def reset(self) -> None:
        """After a success, the next failure waits `first_s` again."""
        self._wait_s = 0.0
        self.failures = 0
