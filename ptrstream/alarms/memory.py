"""What the alarm rules remember from one spectrum to the next, also across restarts."""

import json
from collections.abc import Mapping
from typing import Any


class RuleMemory:
    """JSON values by key. The changes are stored with each result, so the keys are part of the store.

    Always replace a value with `put`. A change that is made in place is not noticed, and not stored.
    """

    def __init__(self, stored: Mapping[str, str]) -> None:
        self._values: dict[str, Any] = {key: json.loads(text) for key, text in stored.items()}
        self._changed: set[str] = set()

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def put(self, key: str, value: Any) -> None:
        """Set a value. The value None deletes the key."""
        if self._values.get(key) != value:
            self._changed.add(key)
            if value is None:
                del self._values[key]
            else:
                self._values[key] = value

    def keys(self, prefix: str) -> list[str]:
        """Return the keys that start with `prefix`."""
        return [key for key in self._values if key.startswith(prefix)]

    def changes(self) -> dict[str, str | None]:
        """Return the changes since the last call of `saved`, as JSON texts. None is a deleted key."""
        return {key: json.dumps(self._values[key]) if key in self._values else None for key in self._changed}

    def saved(self) -> None:
        """Note that the changes have been stored."""
        self._changed.clear()


def memory_key(*parts: object) -> str:
    """Join parts into a key that is unambiguous and plain ASCII, whatever ions and inlets are called."""
    return " ".join(map(ascii, parts))
