"""What holds for both layouts: chunkings, damage, limits and the order of files."""

import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.files import find_files, open_file
from ptrstream.model import MAX_SAMPLES, InputError
from tests.support.instrument_files import START_S, IoniTof, TofDaq, corrupt_chunk, reactor_of, samples_of

THREADED_LENGTH = 60_000


def write(path, count=7, layout=TofDaq, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with layout(path, **options) as writer:
        writer.append(count)
    return path


def refusal(path):
    with pytest.raises(InputError) as error, open_file(path) as file:
        list(file)
    assert str(error.value).count(str(path)) == 1
    assert "\n" not in str(error.value)
    return str(error.value)


@given(
    chunks=st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(1, 2), st.sampled_from([400, 170])),
    own_chunks=st.booleans(),
    dtype=st.sampled_from(["<f4", ">f4", "<f8"]),
    filters=st.fixed_dictionaries(
        {"compression": st.sampled_from(["gzip", None, "lzf"]), "shuffle": st.booleans()}
    ),
    segments=st.integers(1, 2),
    start=st.integers(0, 8),
)
def test_any_storage_gives_the_same_samples(
    tmp_path_factory, chunks, own_chunks, dtype, filters, segments, start
):
    chunks = (*((1, 1) if own_chunks else chunks[:2]), min(chunks[2], segments), chunks[3])
    path = tmp_path_factory.getbasetemp() / "storage.h5"
    with open_file(write(path, chunks=chunks, dtype=dtype, segments=segments, **filters)) as file:
        spectra = list(file.spectra(start))
    assert [spectrum.seq for spectrum in spectra] == list(range(start, 7))
    for spectrum in spectra:
        assert spectrum.samples.dtype == np.float32
        assert np.array_equal(spectrum.samples, samples_of(spectrum.seq))
        assert (spectrum.duration_s, spectrum.extractions) == (1, 20_000)


@pytest.mark.parametrize(
    "options", [{"dtype": "u2"}, {"fletcher32": True}, {"length": THREADED_LENGTH}], ids=str
)
def test_integers_checksums_and_threads(tmp_path, options):
    with open_file(write(tmp_path / "a.h5", 101, **options)) as file:
        same = [
            np.array_equal(s.samples, samples_of(i, options.get("length", 400))) for i, s in enumerate(file)
        ]
    assert same == [True] * 101


def test_a_chunk_stored_without_its_filter(tmp_path):
    with TofDaq(tmp_path / "a.h5") as writer:
        writer.append(2)
        writer.spectra.id.write_direct_chunk((0, 1, 0, 0), samples_of(9).tobytes(), filter_mask=1)
    with open_file(tmp_path / "a.h5") as file:
        assert np.array_equal(next(file.spectra(1)).samples, samples_of(9))


@pytest.mark.parametrize("bufs", [1, 7, 200])
def test_rows_stay_together_across_blocks(tmp_path, bufs):
    with open_file(write(tmp_path / "a.h5", 140, bufs=bufs, length=8)) as file:
        rows = [(s.seq, s.time_ns, list(s.channels.values())) for s in file.spectra(3)]
    assert rows == [(i, (START_S + i) * 10**9, reactor_of(i)) for i in range(3, 140)]


@pytest.mark.parametrize("options", [{}, {"length": THREADED_LENGTH}, {"fletcher32": True}], ids=str)
def test_spectra_before_a_corrupt_chunk_come_first(tmp_path, options):
    path = write(tmp_path / "a.h5", **options)
    corrupt_chunk(path, "FullSpectra/TofData", (1, 1, 0, 0))
    seen = []
    with pytest.raises(InputError, match=r"a\.h5: spectrum 4: damaged"), open_file(path) as file:
        seen.extend(spectrum.seq for spectrum in file)
    assert seen == [0, 1, 2, 3]


@pytest.mark.parametrize("size", [100, 10**6])
def test_a_chunk_of_the_wrong_size_is_refused(tmp_path, size):
    with TofDaq(tmp_path / "a.h5") as writer:
        writer.append(2)
        writer.spectra.id.write_direct_chunk((0, 1, 0, 0), zlib.compress(bytes(size)))
    assert "spectrum 1" in refusal(tmp_path / "a.h5")


def test_files_that_cannot_be_read(tmp_path):
    path = tmp_path / "a.h5"
    assert "cannot be read" in refusal(path)
    assert "not a file" in refusal(tmp_path)
    path.write_bytes(write(path).read_bytes()[:-100])
    assert "truncated" in refusal(path)
    path.write_bytes(b"time,ppb\n")
    assert "not an HDF5 file" in refusal(path)
    h5py.File(path, "w").close()
    assert "neither" in refusal(path)
    for layout in (TofDaq, IoniTof):
        assert "no full spectra" in refusal(write(path, 0, layout))


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((1, 3, 1, MAX_SAMPLES + 1), "limit"), ((1, 3, 10**6, 400), "limit"), ((3, 400), "expected numbers by")],
)
def test_impossible_shapes_are_refused_unread(tmp_path, shape, cause):
    with h5py.File(write(tmp_path / "a.h5"), "r+") as file:
        del file["FullSpectra/TofData"]
        file.create_dataset("FullSpectra/TofData", shape, "f4", chunks=True)
    assert cause in refusal(tmp_path / "a.h5")


def test_a_vast_empty_extent_is_not_walked(tmp_path):
    with TofDaq(tmp_path / "a.h5", shared=True) as writer:
        writer.append(4)
        writer.times.resize(10**12, axis=0)
    with open_file(tmp_path / "a.h5") as file:
        assert len(file) == 4


def test_a_dataset_without_any_chunk_allocates_nothing(tmp_path):
    with h5py.File(write(tmp_path / "a.h5"), "r+") as file:
        file.create_dataset("FullSpectra/SaturationWarning", (3, 3), "u1", chunks=(1, 1))
        file.create_dataset("Idle/TwData", (3, 3, 1), "f8", chunks=(1, 1, 1))
        file["Idle/TwInfo"] = ["idle[]"]
    tracemalloc.start()
    try:
        with open_file(tmp_path / "a.h5") as file:
            assert np.isnan([spectrum.channels["idle[]"] for spectrum in file]).all()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_file_that_this_process_has_open_with_a_lock(tmp_path):
    with h5py.File(write(tmp_path / "a.h5"), "r"), open_file(tmp_path / "a.h5") as file:
        assert len(list(file)) == 7


def test_files_are_found_once_and_in_the_order_of_acquisition(tmp_path):
    expected = [
        write(tmp_path / "z/z.h5", 1),
        write(tmp_path / "b.HDF5", 1, IoniTof, start_s=START_S + 5),
        write(tmp_path / "a/deep/a.h5", 1, start_s=START_S + 9),
        tmp_path / "0-bad.h5",
    ]
    for name in ("0-bad.h5", "notes.txt", ".hidden.h5"):
        (tmp_path / name).touch()
    assert find_files([expected[2], tmp_path]) == expected
    with pytest.raises(InputError, match="no such file"):
        find_files([tmp_path / "missing"])


def test_a_missing_filter_is_not_called_damage(tmp_path):
    with TofDaq(tmp_path / "a.h5", compression=511, allow_unknown_filter=True) as writer:
        writer.append(1)
        writer.spectra.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    with (
        pytest.raises(InputError, match="a filter that is not installed"),
        open_file(tmp_path / "a.h5") as file,
    ):
        list(file)


def test_windows_names_the_writers_lock_as_a_cause(tmp_path, monkeypatch):
    def locked(*_, **__):
        raise PermissionError(13, "file read failed")

    path = write(tmp_path / "a.h5")
    monkeypatch.setattr(h5py, "File", locked)
    monkeypatch.setattr("sys.platform", "win32")
    assert refusal(path).endswith("or its writer has locked it")
