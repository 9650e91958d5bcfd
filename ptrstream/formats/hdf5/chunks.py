"""Read the samples of spectra from a chunked dataset.

Where a chunk holds one spectrum or a part of one, it is read directly and decompressed with libdeflate. That
is faster than the HDF5 library, and other threads can do it.
"""

import enum
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import deflate
import h5py
import numpy as np
from numpy.typing import NDArray

from ptrstream.formats.hdf5.access import LIBRARY_ERRORS, MAX_CHUNK_BYTES, DatasetCachingFile
from ptrstream.model import Singles

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_MAX_TILES = 10_000


class WriteState(enum.IntEnum):
    """This says whether a row of a dataset has reached the file. A higher value is more certain."""

    NO = 0
    UNLIKELY = 1
    """It is like PERHAPS, but there is a reason to expect other values than the fill value."""
    PERHAPS = 2
    """It holds only the fill value, in storage that it shares with other rows."""
    YES = 3


def _has_chunks(dataset: h5py.Dataset) -> bool:
    """Check this before `_read_chunk`. If there is no chunk, h5py allocates a buffer of random size."""
    if hasattr(dataset.id, "chunk_iter"):
        return bool(dataset.id.chunk_iter(lambda _: True))  # Stops at the first.
    return bool(dataset.id.get_num_chunks())


def _read_chunk(dataset: h5py.Dataset, corner: tuple[int, ...]) -> tuple[int, bytes] | None:
    """Return the mask of skipped filters and the stored bytes, or None if the chunk was never written."""
    try:
        chunk: tuple[int, bytes] = dataset.id.read_direct_chunk(corner)
    except LIBRARY_ERRORS:
        # An ordinary read gives the fill value for a missing chunk and raises for a damaged index.
        # Asking for the chunk's address would show the same, but that walks the whole index.
        dataset[corner]
        return None
    return chunk if chunk[1] else None


def _corners(
    shape: tuple[int, ...], chunks: tuple[int, ...], index: tuple[int, ...]
) -> Iterator[tuple[int, ...]]:
    """Yield the first index of each chunk that holds a part of ``dataset[index]``."""
    depth = len(index)
    leading = [(i - i % size,) for i, size in zip(index, chunks, strict=False)]
    trailing = [range(0, n, size) for n, size in zip(shape[depth:], chunks[depth:], strict=True)]
    return itertools.product(*leading, *trailing)


def storage_states(dataset: h5py.Dataset, *indices: tuple[int, ...]) -> list[WriteState]:
    """Return the state of each ``dataset[index]``, judged by its storage and not by its values."""
    shape, chunks = dataset.shape, dataset.chunks
    if chunks is None:
        stored, early = dataset.is_virtual or bool(dataset.id.get_storage_size()), True
    else:
        stored = _has_chunks(dataset)
        early = dataset.id.get_create_plist().get_alloc_time() == h5py.h5d.ALLOC_TIME_EARLY

    def state(index: tuple[int, ...]) -> WriteState:
        if not stored or any(map(operator.ge, index, shape, strict=False)):
            return WriteState.NO
        for corner in _corners(shape, chunks, index) if chunks else ():
            if _read_chunk(dataset, corner) is None:
                return WriteState.NO
        return WriteState.PERHAPS if early or math.prod(chunks[: len(index)]) > 1 else WriteState.YES

    return list(map(state, indices))


class SampleReader:
    """This reads rows from a dataset of shape (cycles, samples) or (writes, bufs, segments, samples)."""

    def __init__(self, file: h5py.File, name: str) -> None:
        data = file[name]
        self._depth = 1 if data.ndim == 2 else 2
        self._shape: tuple[int, ...] = data.shape
        self._chunks: tuple[int, ...] | None = data.chunks
        self._dtype: np.dtype[Any] = data.dtype
        self._bufs = math.prod(self._shape[1 : self._depth])
        self.rows = math.prod(self._shape[: self._depth])
        self.row_bytes = math.prod(self._shape[self._depth :]) * self._dtype.itemsize

        plist = data.id.get_create_plist()
        self._filters = [plist.get_filter(i)[0] for i in range(plist.get_nfilters())]
        self.is_filtered = bool(self._filters)
        self._direct = (
            self._chunks is not None
            and math.prod(self._chunks[: self._depth]) == 1
            and self.row_bytes <= _MAX_TILES * math.prod(self._chunks) * self._dtype.itemsize
            and self._filters in ([], [_DEFLATE], [_SHUFFLE, _DEFLATE])
            and data.id.get_type() == h5py.h5t.py_create(self._dtype)
            and _has_chunks(data)
        )
        if self._chunks is not None and not self._direct:
            # The cache must hold the chunks of a write, or each is inflated once for every row in it.
            # Its size can only be set while the dataset is closed.
            del data
            if isinstance(file, DatasetCachingFile):
                file.opened.pop(name, None)
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            access.set_chunk_cache(10_007, self._cache_bytes(self._chunks), 0.0)
            data = h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access), readonly=True)
        self._data = data
        # Asking h5py for shapes again with every spectrum would cost as much as reading its chunk.
        tiles = _corners(self._shape, data.chunks, (0,) * self._depth) if self._direct else ()
        self._tiles = [corner[self._depth :] for corner in tiles]

    def _cache_bytes(self, chunks: tuple[int, ...]) -> int:
        across = 1 if chunks[0] > 1 else self._depth
        count = math.prod(
            -(-n // size) for n, size in zip(self._shape[across:], chunks[across:], strict=True)
        )
        return min(count * math.prod(chunks) * self._dtype.itemsize, MAX_CHUNK_BYTES)

    def _index(self, row: int) -> tuple[int, ...]:
        return (row,) if self._depth == 1 else divmod(row, self._bufs)

    def written(self, row: int) -> WriteState:
        """Return whether the samples of a row have reached the file."""
        index = self._index(row)
        (state,) = storage_states(self._data, index)
        if state is not WriteState.PERHAPS:
            return state
        return (
            WriteState.UNLIKELY if is_fill(self._data[index], self._data.fillvalue).all() else WriteState.YES
        )

    def uncompressed_end(self, row: int) -> int | None:
        """Return the byte offset at which a row ends in the file, or None if it is compressed."""
        if self._filters or not self._direct:
            return None
        chunk = self._data.id.get_chunk_info_by_coord(self._index(row) + self._tiles[-1])
        return None if chunk.byte_offset is None else int(chunk.byte_offset + chunk.size)

    def fetch(self, row: int) -> Callable[[], Singles] | None:
        """Read a row's bytes, and return a function that turns them into samples on any thread.

        Return None if the row was never written.
        """
        if row >= self.rows:
            return None
        index = self._index(row)
        if not self._direct:
            values = self._data[index]
            if is_fill(values, self._data.fillvalue).all() and WriteState.NO in storage_states(
                self._data, index
            ):
                return None
            return functools.partial(_sum_segments, values)
        parts = []
        for tile in self._tiles:
            chunk = _read_chunk(self._data, index + tile)
            if chunk is None:
                return None
            parts.append((tile, *chunk))
        return functools.partial(self._assemble, parts)

    def _assemble(self, parts: list[tuple[tuple[int, ...], int, bytes]]) -> Singles:
        assert self._chunks is not None
        shape, tile = self._shape[self._depth :], self._chunks[self._depth :]
        if shape == tile:
            return _sum_segments(self._inflate(*parts[0][1:], tile))
        values = np.empty(shape, self._dtype)
        for corner, skipped, stored in parts:
            target = values[tuple(slice(i, i + size) for i, size in zip(corner, tile, strict=True))]
            target[...] = self._inflate(skipped, stored, tile)[tuple(slice(n) for n in target.shape)]
        return _sum_segments(values)

    def _inflate(self, skipped: int, stored: bytes, shape: tuple[int, ...]) -> NDArray[Any]:
        size = math.prod(shape) * self._dtype.itemsize
        applied = [code for place, code in enumerate(self._filters) if not skipped >> place & 1]
        try:
            raw = deflate.zlib_decompress(stored, size) if _DEFLATE in applied else bytearray(stored)
        except deflate.DeflateError:
            raise ValueError("a compressed chunk is corrupt") from None
        if len(raw) != size:
            raise ValueError(f"a chunk holds {len(raw):,} bytes in place of {size:,}")
        if _SHUFFLE in applied:
            planes = np.frombuffer(raw, np.uint8).reshape(self._dtype.itemsize, -1)
            return np.stack(list(planes), axis=1).view(self._dtype).reshape(shape)
        return np.frombuffer(raw, self._dtype).reshape(shape)


def is_fill(values: NDArray[Any], fill: Any) -> NDArray[np.bool_]:
    """Return where `values` equal the dataset's fill value, which may be NaN."""
    same: NDArray[np.bool_] = np.isnan(values) if np.isnan(fill) else values == fill
    return same


def _sum_segments(values: NDArray[Any]) -> Singles:
    if values.size == values.shape[-1] and values.dtype == np.float32:
        return values.reshape(-1)
    with np.errstate(over="ignore", invalid="ignore"):
        if values.ndim == 2:
            values = values[0] if len(values) == 1 else values.sum(axis=0, dtype=np.float64)
        return values.astype(np.float32)
