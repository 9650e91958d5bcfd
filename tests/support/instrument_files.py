"""Small instrument files in any chunking and write order, made without the simulator's writers."""

import pickle
import subprocess
import sys

import h5py
import numpy as np

START_S = 1_700_000_000
A, B = 500.0, -100.0
LENGTH = 400
PARTS = ("samples", "channels", "time")
REACTOR = ("Udrift[V]", "p-Drift[mbar]", "T-Drift[°C]", "E/N[Td]", "PrimIonIndex[Idx]")


def samples_of(seq, length=LENGTH):
    return (np.random.default_rng(seq).poisson(0.5, length) + (np.arange(length) == 7)).astype(np.float32)


def reactor_of(seq):
    return [600.0 + seq, 2.25, 60.0, 130.0, 0.0]


def latin1(texts):
    return np.char.encode(np.array(texts), "latin-1")


def facts(spectrum):
    """Return all that a spectrum carries, in a form that can be compared even if it holds NaN."""
    s = spectrum
    fields = (s.run, s.seq, s.time_ns, s.duration_s, s.ions_per_unit, s.extractions, s.axis, s.setup, s.flags)
    return (*fields, s.samples.dtype, s.samples.tobytes(), repr(dict(s.channels)))


class _Writer:
    def append(self, count=1):
        for _ in range(count):
            for part in PARTS:
                self.put(part, self.count, flush=False)
            self.count += 1
        self.file.flush()

    def flush(self):
        self.file.flush()

    def close(self):
        self.file.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _growing(self, name, row, dtype="f8", **options):
        return self.file.create_dataset(name, (0, *row), dtype, maxshape=(None, *row), **options)

    def _grow(self, rows):
        for data in self.growing:
            if len(data) < rows:
                data.resize(rows, axis=0)


class TofDaq(_Writer):
    """Writes a TofDaq file with one spectrum a second.

    `shared` chunks hold the rows of two writes, so they exist before most rows do.
    """

    def __init__(self, path, start_s=START_S, bufs=3, shared=False, per_write=False, libver=None, **spectra):
        self.file = file = h5py.File(path, "w", libver=libver)
        self.bufs, self.per_write, self.count = bufs, per_write, 0
        self.segments, self.length = spectra.pop("segments", 1), spectra.pop("length", LENGTH)
        file.attrs.update({"NbrWaveforms": [20_000 // self.segments], "IonMode": np.bytes_("positive")})
        axis = {"MassCalibMode": [0], "MassCalibration p1": [A], "MassCalibration p2": [B]}
        file.create_group("FullSpectra").attrs.update(
            {**axis, "SampleInterval": [5e-10], "Single Ion Signal": [2.0]}
        )
        zero = np.array([(start_s + 11_644_473_600) * 10**7], np.int64)
        file.create_group("TimingData").attrs.update({"AcquisitionTimeZero": zero, "TofPeriod": [50_000]})
        rows = (2, bufs) if shared else (1, 1)
        options = {"dtype": "f4", "compression": "gzip", "chunks": (*rows, 1, self.length), **spectra}
        self.spectra = self._growing("FullSpectra/TofData", (bufs, self.segments, self.length), **options)
        self.times = self._growing("TimingData/BufTimes", (bufs,), chunks=rows)
        shape, chunks = ((5,), (rows[0], 5)) if per_write else ((bufs, 5), (*rows, 5))
        self.channels = self._growing(
            "AddTraces/PTR-Reaction/TwData", shape, chunks=chunks, compression="gzip"
        )
        file["AddTraces/PTR-Reaction/TwInfo"] = latin1(REACTOR)
        self.growing = [self.spectra, self.times, self.channels]
        file.flush()

    def put(self, part, seq, value=None, flush=True):
        index = divmod(seq, self.bufs)
        self._grow(index[0] + 1)
        if part == "samples":
            self.spectra[index] = np.tile(samples_of(seq, self.length) / self.segments, (self.segments, 1))
        elif part == "time":
            self.times[index] = seq
        elif self.per_write:
            self.channels[index[0]] = reactor_of(index[0])
        else:
            self.channels[index] = reactor_of(seq) if value is None else value
        if flush:
            self.file.flush()


class IoniTof(_Writer):
    """Writes an IoniTOF file: spectra of 0.5 s and 10,000 extractions, as `samples_of` times `unit`."""

    def __init__(self, path, start_s=START_S, shared=False, unit=2.0, length=LENGTH):
        self.file = file = h5py.File(path, "w")
        self.start_s, self.unit, self.length, self.count = start_s, unit, length, 0
        numbers = {"Single Spec Duration (ms)": 500, "Timebin width (ps)": 200, "Pulsing Period (ns)": 50_000}
        file.attrs.update({name: [float(x)] for name, x in {**numbers, "PoissonDeadTime (ns)": 4}.items()})
        rows = 4 if shared else 1
        self.spectra = self._growing(
            "SPECdata/Intensities", (length,), "f4", chunks=(rows, length), compression=4
        )
        self.times = self._growing("SPECdata/Times", (4,), chunks=(rows, 4))
        self.axes = self._growing("CALdata/Spectrum", (2,), chunks=(rows, 2))
        self.channels = self._growing("AddTraces/PTR-Reaction/Data", (6,), chunks=(rows, 6))
        names = ["U_Act", "p_Act", "T_Act", "E_N_Act", "PrimionIdx", "TransmissionIdx"]
        file["AddTraces/PTR-Reaction/Info"] = latin1([names, ["V", "mbar", "°C", "Td", "", ""]])
        self.traces = self._growing("TRACEdata/TraceRaw", (1,), chunks=(rows, 1))
        file["TRACEdata/TraceInfo"] = latin1([["0"], ["all"], ["0.6"], ["0.01"], ["1000"]])
        self.growing = [self.spectra, self.times, self.axes, self.channels, self.traces]
        file.flush()

    def put(self, part, seq, flush=True):
        self._grow(seq + 1)
        if part == "samples":
            self.spectra[seq] = samples_of(seq, self.length) * self.unit
        elif part == "time":
            self.times[seq] = [seq + 1, seq + 1, self.start_s + 2_082_844_800 + seq / 2, seq / 2]
        else:
            self.channels[seq] = [*reactor_of(seq), 0]
            self.axes[seq] = [A, B + seq]
            self.traces[seq] = samples_of(seq, self.length).sum() / 0.5
        if flush:
            self.file.flush()


def corrupt_chunk(path, name, corner):
    with h5py.File(path, "r") as file:
        chunk = file[name].id.get_chunk_info_by_coord(corner)
    with path.open("r+b") as stream:
        stream.seek(chunk.byte_offset + chunk.size // 2)
        stream.write(b"\xff\x00\xff\x00")


class OtherProcess:
    """Runs the writers above in a process of their own, with HDF5's default lock, one call at a time."""

    def __init__(self):
        self._process = subprocess.Popen(
            [sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def open(self, writer, path, **options):
        path.parent.mkdir(parents=True, exist_ok=True)
        self._call(path, writer.__name__, (path,), options)
        return lambda method, *args, **kwargs: self._call(path, method, args, kwargs)

    def _call(self, *request):
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        assert self._process.stdout.read(1) == b".", "the writer died"

    def close(self):
        self._process.communicate()

    def kill(self):
        """Kill the process, which leaves the files as a crashed writer does."""
        with self._process:
            self._process.kill()


def _serve():
    writers = {}
    while sys.stdin.buffer.peek(1):
        path, method, args, kwargs = pickle.load(sys.stdin.buffer)
        if method in ("TofDaq", "IoniTof"):
            writers[path] = globals()[method](*args, **kwargs)
        else:
            getattr(writers[path], method)(*args, **kwargs)
        sys.stdout.buffer.write(b".")
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
