"""From a spectrum leaving a ZMQ publisher, through the real daemon and mosquitto, to a subscriber's alarm.

Spectra come at 10 Hz with 600,000 samples and 1,000 ions. One ion steps above its limit each second.
Exits with 1 if the target is missed, or an alarm is lost or out of order.
"""

import argparse
import dataclasses
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zmq

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.formats.wire.spectrum import encode
from ptrstream_sim.benchmark import _made_up_ions, benchmark_settings
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario
from tests.benchmarks.live_latency import IONS, RATE_HZ, report, wait_until
from tests.support.mosquitto import Listener, Mosquitto
from tests.support.servers import free_port

MAX_MS = 100
LOW_PPB, LIMIT_PPB, HIGH_PPB = 1, 50, 150
OUTAGE_ALARMS = 5
CONFIG = """
[source]
address = "{address}"
[web]
port = {port}
[alarms]
hold_off_s = 0
[[alarms.level]]
name = "limit"
ion = "{ion}"
above_ppb = {limit}
[[mqtt]]
url = "{url}"
values = {values}
"""


def prepare_spectra():
    """The ion, and a second of spectra of which the first three are above its limit."""
    ions = _made_up_ions(IONS - 2)
    watched = next(iter(ions))
    spectra = []
    for ppb, count in ((HIGH_PPB, 3), (LOW_PPB, RATE_HZ - 3)):
        listed = [{"ion": ion, "ppb": value} for ion, value in (ions | {watched: ppb}).items()]
        settings = benchmark_settings() | {"ions": listed, "duration_s": 1 / RATE_HZ}
        instrument = Instrument(Scenario.model_validate(settings))
        spectra += [instrument.measure(seq)[0] for seq in range(count)]
    # The decoder keeps one setup, as it would of one instrument.
    return watched, [dataclasses.replace(spectrum, setup=spectra[0].setup) for spectrum in spectra]


class Publisher:
    def __init__(self, socket, spectra):
        self._socket, self._spectra, self._seq = socket, spectra, 0

    def play(self, seconds):
        """The time stamp of each step up, which is also when it was sent."""
        stamps, start_s = [], time.monotonic()
        for step, spectrum in enumerate(self._spectra * seconds):
            time.sleep(max(start_s + (step + 1) / RATE_HZ - time.monotonic(), 0))
            self._seq += 1
            stamped = dataclasses.replace(spectrum, seq=self._seq, time_ns=time.time_ns())
            self._socket.send_multipart(encode(stamped), copy=False)
            stamps.append(stamped.time_ns)
        return stamps[::RATE_HZ]


def arrivals(listener, stamps):
    """When the alarm that each spectrum raised was first heard, in the order of hearing."""
    by_time, found = {iso_time(stamp): stamp for stamp in stamps}, {}
    for heard in listener.on("/alarms"):
        alarm = json.loads(heard.payload)
        if (alarm["rule"], alarm["state"]) == ("limit", "raised") and alarm["time"] in by_time:
            found.setdefault(by_time[alarm["time"]], heard.arrival_ns)
    return found


def measure(folder, broker, listener, options):
    ion, spectra = prepare_spectra()
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket, (folder / "log").open("wb") as log:
        socket.linger = 0
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        keys = {"ion": ion, "limit": LIMIT_PPB, "url": broker.url, "values": json.dumps(options.values)}
        config = folder / "ptrstream.toml"
        config.write_text(CONFIG.format(address=address, port=free_port(), **keys), encoding="utf-8")
        daemon = subprocess.Popen([sys.executable, "-m", "ptrstream", "run", config], stdout=log, stderr=log)
        try:
            publisher = Publisher(socket, spectra)
            wait_until(lambda: socket.poll(0), daemon, folder, 60)
            # Until the kernels are loaded or compiled, and the daemon keeps up.
            wait_until(lambda: arrivals(listener, publisher.play(1)), daemon, folder, options.start_up)
            publisher.play(options.warm_up)
            stamps = publisher.play(options.seconds)
            wait_until(lambda: len(arrivals(listener, stamps)) == len(stamps), daemon, folder, 10)
            broker.shut_down()
            missed = publisher.play(OUTAGE_ALARMS)
            broker.start()
            back_ns = time.time_ns()
            wait_until(lambda: len(arrivals(listener, missed)) == len(missed), daemon, folder, 30)
            return stamps, missed, back_ns
        finally:
            daemon.kill()
            daemon.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120, help="that are measured, with one alarm in each")
    parser.add_argument("--warm-up", type=int, default=5, help="seconds before those")
    parser.add_argument("--start-up", type=int, default=300, help="seconds to wait for the first alarm")
    parser.add_argument("--values", action="store_true", help="send the live values of all ions too")
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    if shutil.which("mosquitto") is None:
        sys.exit("mosquitto is not installed (Debian package: mosquitto)")
    with tempfile.TemporaryDirectory() as name:
        broker = Mosquitto(Path(name))
        broker.keep_sessions()
        try:
            broker.start()
            with Listener(broker) as listener:
                stamps, missed, back_ns = measure(Path(name), broker, listener, options)
        finally:
            broker.stop()

    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"{len(stamps)} alarms, spectra at {RATE_HZ} Hz with {IONS:,} ions\n")
    print(f"{'ms':30}{'50%':>8}{'90%':>8}{'99%':>8}{'max':>8}")
    sent = dict(zip(stamps, stamps, strict=True))
    met = report("sending to the subscriber", sent, arrivals(listener, stamps), stamps, MAX_MS)
    after = arrivals(listener, missed)
    whole = list(after) == missed
    print(f"\nRaised while the broker was down: {len(missed)}. Arrived: {len(after)}", end="")
    print(
        f", in order, {(max(after.values()) - back_ns) / 1e9:.1f} s after its return" if whole else ": FAILED"
    )
    return int(not (met and whole))


if __name__ == "__main__":
    sys.exit(main())
