"""Finalize a stored day of 1 Hz and 800 ions. Exits with 1 if the command takes over 20 s."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ptrstream.config import load_config
from ptrstream.quantify.quantifier import Quantifier
from ptrstream.store.writer import Store
from ptrstream_sim.instrument import Instrument
from tests.support.calibrated_day import IN_STANDARD, VALVE
from tests.support.simulated import scenario

CONFIG = "".join(
    f'[[modes]]\nname = "{mode}"\nchannel = "{VALVE}"\nequals = {value}\nsettle_s = 5\n'
    for value, mode in enumerate(("zero", "calibration"), 1)
) + "".join(["[standard.ppb]\n", *(f"{row[0]} = 20\n" for row in IN_STANDARD)])


def fill(path):
    """Hourly zeros and two-hourly calibrations of 5 minutes. 900 distinct spectra repeat."""
    ions = [
        {"name": name, "ion": ion, "k": k, "ppb": ppb, "background_ppb": background, "calibration_ppb": 20}
        for name, ion, k, ppb, background in IN_STANDARD
    ]
    ions += [{"mz": 130.05 + 0.2 * n, "ppb": 0.1, "background_ppb": 0.02} for n in range(800 - len(ions))]
    valves = [
        {"mode": m, "start_s": 300 * n, "duration_s": 300} for n, m in enumerate(("zero", "calibration"))
    ]
    instrument = Instrument(scenario(ions, spectra=900, valves=valves))
    stage = Quantifier(load_config(path), False)
    made = [stage.process(instrument.signals(seq)[0]).result for seq in range(900)]
    with Store(path.parent / "store") as store:
        store.connection.execute("PRAGMA synchronous = OFF")
        for seq in range(86_400):
            part = 0 if seq % 3600 < 300 else 1 if seq % 7200 < 600 else 2
            time_ns = made[0].time_ns + seq * 10**9
            store.add_result(
                dataclasses.replace(made[300 * part + seq % 300], seq=seq, time_ns=time_ns, events=())
            )


def main():
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "station.toml"
        config.write_text(CONFIG, encoding="utf-8")
        fill(config)
        started = time.monotonic()
        subprocess.run([sys.executable, "-m", "ptrstream", "finalize", config], check=True)
        wall_s, times = time.monotonic() - started, os.times()
    print(f"{wall_s:.1f} s, {times.children_user + times.children_system:.1f} s of CPU (limit 20 s)")
    return int(wall_s > 20)


if __name__ == "__main__":
    sys.exit(main())
