"""Decides when to take a checkpoint."""

_INTERVAL_SPECTRA = 256
"""The usual number of spectra between checkpoints. It is large, because a checkpoint can delay a spectrum."""
_GROWTH = 4
"""After a start, each of the first checkpoints comes after this many times as many spectra as the last."""
_LONGEST_INTERVAL_S = 300.0
_PAUSE_S = 3.0
_PAUSE_STEPS = 3
"""The spectra have paused if none has come for `_PAUSE_S`, and for this many of their usual steps."""
_WORK_PER_COST = 20
"""The time between checkpoints is at least this many times the time that one takes."""


class CheckpointSchedule:
    """Counts the stored items, and says when a checkpoint is due. Times are from `time.monotonic`."""

    def __init__(self, now_s: float, replayable: bool) -> None:
        # The first ones come early, so that a daemon that never lives long still gets ahead.
        self._due_at = 1 if replayable else _INTERVAL_SPECTRA // _GROWTH
        self._items = self._saved_items = 0
        self._saved_s = self._item_s = now_s
        self._cost_s = self._step_s = self._duration_s = 0.0

    @property
    def has_unsaved_items(self) -> bool:
        return self._items > self._saved_items

    def count(self, now_s: float, duration_s: float) -> None:
        """Note that an item has been stored. `duration_s` is that of the spectrum, or 0 for an event."""
        self._items += 1
        self._step_s, self._item_s, self._duration_s = now_s - self._item_s, now_s, duration_s

    def make_due(self) -> None:
        """Ask for a checkpoint without waiting for the usual number of spectra."""
        self._due_at = self._items

    def is_due(self, now_s: float) -> bool:
        """Return True after enough spectra, after a long time, or when the spectra pause."""
        if not self.has_unsaved_items:
            return False
        since_s = now_s - self._saved_s
        if self._items >= self._due_at:
            # On a backlog, saving must stay a small part of the work.
            return self._items < _INTERVAL_SPECTRA or since_s >= _WORK_PER_COST * self._cost_s
        if now_s == self._item_s:
            # A spectrum has just been stored, so now a checkpoint delays the next one the least.
            return since_s >= _LONGEST_INTERVAL_S
        step_s = max(self._duration_s, min(self._step_s, _LONGEST_INTERVAL_S))
        return now_s - self._item_s >= max(_PAUSE_S, _PAUSE_STEPS * step_s)

    def saved(self, now_s: float, cost_s: float) -> None:
        """Note that a checkpoint was taken, and that it held up the engine for `cost_s`."""
        self._saved_items, self._saved_s, self._cost_s = self._items, now_s, cost_s
        self._due_at = min(_GROWTH * max(self._items, 1), self._items + _INTERVAL_SPECTRA)
