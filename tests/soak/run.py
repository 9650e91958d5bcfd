"""A seeded fault test: kill the daemon, the server and the forwarder at random, then count and compare."""

import argparse
import collections
import contextlib
import multiprocessing
import random
import sys
import tempfile
import threading
import time
from pathlib import Path

from ptrstream_sim.instrument import Instrument
from ptrstream_sim.writers import write_folder
from tests.soak.verdict import check, stored_count
from tests.support.servers import Influxd, free_port, wait_for
from tests.support.simulated import scenario

SPECTRA_PER_KILL = 20
SPECTRA_PER_FILE = 45
DATABASE = "soak"


def _command(log, arguments):
    from tests.soak.warm import command

    command(log, arguments)


class Program:
    """A ptrstream command that can be killed and started again."""

    def __init__(self, log, *arguments):
        self.log, self._arguments, self.process = log, arguments, None
        log.touch()

    def start(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.soak.warm", "tests.soak.verdict", "tests.support.servers"])
        self.process = context.Process(target=_command, args=(self.log, list(map(str, self._arguments))))
        self.process.start()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.join()

    def text(self):
        return self.log.read_text(encoding="utf-8", errors="replace")

    def wait_for(self, condition, what):
        def alive_and_done():
            assert self.process.is_alive(), f"it ended by itself:\n{self.text()[-3000:]}"
            return condition()

        wait_for(alive_and_done, what, timeout_s=300)


class Acquisition(threading.Thread):
    """Writes growing files, as far as it is allowed to."""

    def __init__(self, folder, count, seed):
        super().__init__(daemon=True)
        self.allowed = threading.Semaphore(0)
        self._folder, self._instrument = folder, Instrument(scenario(spectra=count, seed=seed))

    def run(self):
        write_folder(self._folder, self._spectra(), spectra_per_file=SPECTRA_PER_FILE)

    def _spectra(self):
        for spectrum, _ in self._instrument.run():
            self.allowed.acquire()
            time.sleep(0.02)
            yield spectrum


def soak(folder, server, *, kills, seed, route):
    """Run the fault test, and return what was done. `server` must not be running yet.

    Any loss raises AssertionError.
    """
    chance, faults = random.Random(seed), collections.Counter()
    count, address = (kills + 1) * SPECTRA_PER_KILL, f"tcp://127.0.0.1:{free_port()}"
    (folder / "raw").mkdir()
    source = f'address = "{address}"' if route == "forward" else 'path = "raw"'
    sink = f'url = "{server.url}"\ndatabase = "{DATABASE}"'
    (folder / "station.toml").write_text(
        f'[source]\nkind = "{route}"\n{source}\n[[influxdb]]\n{sink}',
        encoding="utf-8",
    )
    daemon = Program(folder / "daemon.log", "run", folder / "station.toml")
    forwarder = Program(
        folder / "forward.log",
        "forward",
        folder / "raw",
        "--zmq",
        address,
        "--state",
        folder / "forward-state",
    )
    acquisition = Acquisition(folder / "raw", count, seed)
    # Drawn beforehand, so that even a short run has each kind of fault.
    some = max(kills // 8, 1)
    outages, restarts = set(chance.sample(range(kills), some)), set(chance.sample(range(kills), 2 * some))
    early = set(chance.sample(range(kills), kills // 8))
    with contextlib.ExitStack() as running:
        for stop in (server.stop, forwarder.kill, daemon.kill):
            running.callback(stop)
        server.start()
        acquisition.start()
        if route == "forward":
            forwarder.start()
        down_until = None
        for turn in range(kills):
            before = stored_count(folder / "store")
            acquisition.allowed.release(SPECTRA_PER_KILL // 2)
            daemon.start()
            if turn in early:
                time.sleep(chance.uniform(0, 0.3))
                faults["kills while starting"] += 1
            else:
                daemon.wait_for(lambda count=before: stored_count(folder / "store") > count, "a new result")
            acquisition.allowed.release(SPECTRA_PER_KILL // 2)
            time.sleep(chance.uniform(0, 0.15))
            if turn in outages and down_until is None:
                server.stop()
                down_until = turn + chance.randrange(4)
                faults["server outages"] += 1
            if turn in restarts and route == "forward":
                forwarder.kill()
                forwarder.start()
                faults["forwarder kills"] += 1
                # At times the daemon lives to see it return.
                time.sleep(chance.choice([0, 2]))
            time.sleep(chance.uniform(0, 0.15))
            assert daemon.process.is_alive(), daemon.text()[-3000:]
            daemon.kill()
            faults["daemon kills"] += 1
            if down_until is not None and (turn >= down_until or turn == kills - 1):
                server.start()
                down_until = None

        daemon.start()
        acquisition.allowed.release(SPECTRA_PER_KILL)
        acquisition.join()
        daemon.wait_for(lambda: stored_count(folder / "store") >= count, "all results")
        query = "SELECT duration_s FROM instrument"
        daemon.wait_for(lambda: len(server.query(DATABASE, query)) >= count, "the server to have all")
        daemon.process.terminate()
        daemon.process.join(60)
        assert daemon.process.exitcode == 0
        assert "Traceback" not in daemon.text() + forwarder.text()
        values = check(folder, count, lambda query: server.query(DATABASE, query))
    return {**faults, "spectra": count, "values compared": values}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--route", choices=["forward", "files"], default="forward")
    options = parser.parse_args()
    began_s = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="ptrstream-soak-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / "influxd").mkdir()
        try:
            done = soak(folder, Influxd(folder / "influxd"), **vars(options))
        except BaseException:
            print(f"Failed. The files are in {folder.rename(f'{name}-failed')}", file=sys.stderr)
            raise
    print(", ".join(f"{what}: {number:,}" for what, number in done.items()))
    print(f"Every spectrum is present once and equals process ({time.monotonic() - began_s:.0f} s).")


if __name__ == "__main__":
    main()
