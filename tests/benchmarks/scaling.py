"""What ten times the samples, ions, files or stored days cost. Exits with 1 if any costs over ten times.

Commands run in this process, so that the time of their imports does not flatter the ratio. The small case
runs five times before the large one and five times after it, so that both meet the same load on the host.
"""

import contextlib
import functools
import io
import statistics
import sys
import tempfile
import time
from pathlib import Path

from ptrstream.cli import main as ptrstream
from ptrstream.store.writer import Store
from tests.benchmarks.history_speed import build
from tests.benchmarks.workload import Workload
from tests.support.results import method_of, result_of

REPEATS = 5
STORED_IONS = 30
DAY = 86_400


def command(*arguments):
    with contextlib.redirect_stderr(io.StringIO()) as said:
        if ptrstream(list(map(str, arguments))):
            sys.exit(said.getvalue())


def processing(folder, files=1, spectra=600, **size):
    """With everything on."""
    workload, config = Workload(**size), folder / "ptrstream.toml"
    config.write_text(workload.config, encoding="utf-8")
    outputs = ("--out", folder / "out.csv", "--events", folder / "events.jsonl")
    return functools.partial(
        command, "process", workload.folder(spectra, files), "--config", config, *outputs
    )


@functools.cache
def store_of(folder, days):
    with contextlib.redirect_stdout(io.StringIO()):
        build(folder / str(days), STORED_IONS, days * DAY)
    return folder / str(days)


def exporting(folder, days, *options):
    out = folder / "export.csv"
    return functools.partial(command, "export", store_of(folder, days), "--out", out, *options)


def storing(folder, days):
    path, method = store_of(folder, days), method_of(*(f"ion{n}" for n in range(STORED_IONS)))
    results = (result_of(seq, method) for seq in range(days * DAY, (days + 1) * DAY))

    def work():
        with Store(path) as store:
            for _ in range(1000):
                store.add_result(next(results))

    return work


CASES = {
    "process: 300,000 samples": lambda at, times: processing(at, samples=300_000 * times),
    "process: 300 ions": lambda at, times: processing(at, ions=300 * times),
    "process: 20 files of 10 spectra": lambda at, times: processing(at, 20 * times, 200 * times),
    "export one hour: 1 stored day": lambda at, times: exporting(
        at, times, "--start", "2024-06-02T10:00", "--end", "2024-06-02T11:00"
    ),
    "export hourly means of all: 1 day": lambda at, times: exporting(at, times, "--average", "1h"),
    "open, store 1,000 more: 1 day": storing,
}


def cpu_s(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main():
    print(f"{'processor time':36}{'s':>8}{'times 10':>10}{'ratio':>8}")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name, case in CASES.items():
            small, large = case(Path(folder), 1), case(Path(folder), 10)
            small()  # Loads the kernels.
            times = [cpu_s(work) for work in (*[small] * REPEATS, large, *[small] * REPEATS)]
            large_s = times.pop(REPEATS)
            small_s = statistics.mean(times)
            worst = max(worst, large_s / small_s)
            print(f"{name:36}{small_s:8.2f}{large_s:10.2f}{large_s / small_s:8.2f}", flush=True)
    return int(worst > 10)


if __name__ == "__main__":
    sys.exit(main())
