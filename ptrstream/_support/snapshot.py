"""Write the engine's objects to bytes and read them back, as JSON and raw arrays.

Unlike pickle, reading runs no code that the bytes name: it only sets attributes on blank instances of the
engine's own classes. A class lists in ``SCRATCH`` the attributes whose arrays need no saving.
"""

import collections
import dataclasses
import enum
import functools
import importlib
import json
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import deflate
import numpy as np
from numpy.typing import NDArray

_OWN_MODULES = (
    *("ptrstream.model", "ptrstream._support.notices", "ptrstream.config."),
    *("ptrstream.extract.", "ptrstream.quantify.", "ptrstream.detect."),
)
_CONTAINERS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, list, set, frozenset)}
_PLAIN = frozenset({type(None), bool, int, float, str})
_PART_SIZES = struct.Struct("<QQ")
"""Before each compressed part: its size when unpacked, and its size as stored."""
_PART_BYTES = 2**20
_MAX_BYTES = 2**30
_LONG_BYTES = 2**16


def dump(root: object, given: Mapping[str, object]) -> bytes:
    """Return `root` as bytes. The objects in `given` are saved by name only; `load` needs them again."""
    return capture(root, given)()


def capture(root: object, given: Mapping[str, object]) -> Callable[[], bytes]:
    """Copy the objects now, and return the slower rest of `dump`. Any thread can call that, once."""
    writer = _TreeWriter(given)
    tree, arrays = [writer.value(root), writer.nodes], writer.arrays

    def pack() -> bytes:
        parts = _compress(json.dumps(tree, separators=(",", ":")).encode())
        # Each copy is freed once it is compressed, so that the state is never held twice.
        while arrays:
            raw: bytes | bytearray = arrays.popleft()
            if len(raw) < _PART_BYTES:
                raw = bytearray(raw)
                while arrays and len(raw) + len(arrays[0]) < _PART_BYTES:
                    raw += arrays.popleft()
            parts += _compress(raw)
        return b"".join(parts)

    return pack


def load(data: bytes, given: Mapping[str, object]) -> Any:
    """Rebuild the objects. Raises ValueError for bytes that `dump` did not write."""
    try:
        text, *arrays = _decompress(data)
        top, nodes = json.loads(text)
        return _TreeReader(nodes, memoryview(b"".join(arrays)), given).value(top)
    except (
        deflate.DeflateError,
        struct.error,
        ImportError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise ValueError(f"the saved state is damaged: {error}") from None


def _compress(raw: bytes | bytearray) -> list[bytes]:
    packed = deflate.zlib_compress(raw, 1) if raw else b""
    return [_PART_SIZES.pack(len(raw), len(packed)), packed]


def _decompress(data: bytes) -> Iterator[bytes]:
    at = total = 0
    while at < len(data):
        size, stored = _PART_SIZES.unpack_from(data, at)
        start, at, total = at + _PART_SIZES.size, at + _PART_SIZES.size + stored, total + size
        if total > _MAX_BYTES:
            raise ValueError("it is too large")
        yield deflate.zlib_decompress(data[start:at], size) if size else b""


class _TreeWriter:
    """Turns objects into JSON values and a list of raw arrays.

    A plain value stands for itself. Any other becomes a node, and is written ``[index]``. An object that
    several others refer to is therefore still shared after loading.
    """

    def __init__(self, given: Mapping[str, object]) -> None:
        self.nodes: list[Any] = [["given", name] for name in given]
        self.arrays: collections.deque[bytes] = collections.deque()
        self._offset = 0
        self._seen = {id(item): (place, item) for place, item in enumerate(given.values())}

    def value(self, item: Any, *, scratch: bool = False) -> Any:
        if type(item) in _PLAIN:
            return item
        if id(item) not in self._seen:
            node = self._node(item, scratch)
            self._seen[id(item)] = len(self.nodes), item
            self.nodes.append(node)
        return [self._seen[id(item)][0]]

    def _node(self, item: Any, scratch: bool) -> list[Any]:
        kind: Any = type(item)
        if isinstance(item, np.generic):
            return ["scalar", item.dtype.str, item.item()]
        if kind is np.ndarray and item.dtype.kind in "biuf":
            if scratch or _is_blank(item):
                return ["array", item.dtype.str, item.shape, None]
            self.arrays.append(item.tobytes())
            self._offset += item.nbytes
            return ["array", item.dtype.str, item.shape, self._offset - item.nbytes]
        if kind in _CONTAINERS.values():
            if _PLAIN.issuperset(map(type, item)):
                return [kind.__name__, list(item)]
            return [kind.__name__, [self.value(part, scratch=scratch) for part in item]]
        if kind is dict:
            return ["dict", [[self.value(key), self.value(part)] for key, part in item.items()]]
        if kind is collections.deque:
            return ["deque", [self.value(part) for part in item], item.maxlen]
        if not kind.__module__.startswith(_OWN_MODULES):
            raise TypeError(f"the engine's state cannot hold a {kind.__module__}.{kind.__name__}")
        name = [kind.__module__, kind.__name__]
        if isinstance(item, enum.Enum):
            return ["enum", name, item.value]
        if isinstance(item, tuple):
            return ["record", name, [self.value(part, scratch=scratch) for part in item]]
        if hasattr(item, "model_fields_set"):
            return ["settings", name, {field: self.value(part) for field, part in item}]
        unsaved, parts = getattr(kind, "SCRATCH", ()), {}
        for field in vars(item) if hasattr(item, "__dict__") else _field_names(kind):
            part = getattr(item, field)
            parts[field] = part if type(part) in _PLAIN else self.value(part, scratch=field in unsaved)
        return ["object", name, parts]


def _is_blank(array: NDArray[Any]) -> bool:
    """Whether it is long and all zeros, as the sums often are. The bits count, so that -0.0 is kept."""
    return array.nbytes >= _LONG_BYTES and not array.view(f"u{array.itemsize}").max()


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


class _TreeReader:
    """Rebuilds the objects from the nodes of a `_TreeWriter`."""

    def __init__(self, nodes: list[Any], arrays: memoryview, given: Mapping[str, object]) -> None:
        self._arrays = arrays
        self._given = given
        self._built: list[Any] = []
        # A node refers only to earlier ones.
        for node in nodes:
            self._built.append(self._build(*node))

    def value(self, saved: Any) -> Any:
        return self._built[saved[0]] if isinstance(saved, list) else saved

    def _build(self, tag: str, first: Any, *rest: Any) -> Any:
        if tag == "given":
            return self._given[first]
        if tag == "scalar":
            return _number_type(first).type(rest[0])
        if tag == "array":
            dtype, (shape, offset) = _number_type(first), rest
            count = int(np.prod(shape, dtype=np.float64))
            if count * dtype.itemsize > _MAX_BYTES:
                raise ValueError("an array is too large")
            if offset is None or not count:
                return np.zeros(shape, dtype)
            return np.frombuffer(self._arrays, dtype, count, offset).reshape(shape).copy()
        if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(self.value, first))
        if tag == "dict":
            return {self.value(key): self.value(part) for key, part in first}
        if tag == "deque":
            return collections.deque(map(self.value, first), rest[0])
        kind = _own_class(*first)
        if tag == "enum" and issubclass(kind, enum.Enum):
            return kind(rest[0])
        if tag == "record":
            return tuple.__new__(kind, map(self.value, rest[0]))
        fields = {field: self.value(part) for field, part in rest[0].items()}
        if tag == "settings":
            return kind.model_construct(**fields)
        item = object.__new__(kind)
        for field, part in fields.items():
            object.__setattr__(item, field, part)
        return item


def _number_type(name: str) -> np.dtype[Any]:
    dtype = np.dtype(name)
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} is not a type of number")
    return dtype


def _own_class(module: str, name: str) -> Any:
    kind = vars(importlib.import_module(module))[name] if module.startswith(_OWN_MODULES) else None
    if not isinstance(kind, type) or kind.__module__ != module:
        raise ValueError(f"{module}.{name} is not a class of the engine")
    return kind
