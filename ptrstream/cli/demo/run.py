"""The work of ``ptrstream demo``: the simulator as the source of a real daemon, with a temporary store."""

import asyncio
import dataclasses
import errno
import itertools
import math
import os
import socket
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import AsyncGenerator
from pathlib import Path

from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.demo.live_table import LiveTable
from ptrstream.cli.demo.precompile import compile_later_stages
from ptrstream.cli.demo.scene import HISTORY_SPECTRA, demo_config, demo_scenario, van_channels
from ptrstream.cli.event_loop import run_until_stopped, with_deadline
from ptrstream.cli.messages import EventLog
from ptrstream.config.sections.web import WebConfig
from ptrstream.daemon import Daemon
from ptrstream.engine import Engine
from ptrstream.model import ConfigError, Event, Result, Spectrum
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario

_USUAL_PORT = WebConfig().port


class _SimulatedSource:
    """A source of simulated spectra. It gives the history at once, and then `seconds` more in real time."""

    replayable = False

    def __init__(self, scenario: Scenario, seconds: float) -> None:
        self.truth_ppb: dict[int, dict[str, float]] = {}
        self._seconds = seconds
        self._instrument = Instrument(scenario)

    def position(self) -> str:
        return ""

    def acknowledge(self, position: str) -> None:
        """Do nothing, because the demo never resumes."""

    async def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        step_s = self._instrument.scenario.duration_s
        start_s = time.time() - HISTORY_SPECTRA * step_s
        played_s = 0.0
        for seq in itertools.count():
            spectrum, truth = await asyncio.to_thread(self._instrument.measure, seq)
            wait_s = start_s + (seq + 1) * step_s - time.time()
            if seq > HISTORY_SPECTRA and (wait_s > 0 or played_s or not self._seconds):
                played_s += step_s
                if played_s > self._seconds:
                    return
            await asyncio.sleep(min(wait_s, step_s))
            self.truth_ppb[seq] = truth.inlet_ppb
            yield dataclasses.replace(
                spectrum,
                time_ns=round(start_s * 1e3 + seq * step_s * 1e3) * 10**6,
                channels={**spectrum.channels, **van_channels(seq * step_s)},
            )


def _choose_port(named: int | None) -> int:
    """Return the port that the user named, or else the usual port. If that is busy, return any free one."""
    try:
        return _probe_port(named or _USUAL_PORT)
    except OSError as error:
        if named is None:
            return _probe_port(0)
        cause = (
            "is busy"
            if error.errno == errno.EADDRINUSE
            else f"cannot be used ({os.strerror(error.errno or 0)})"
        )
        raise ConfigError(f"port {named} {cause}; name another, or leave out --port") from None


def _probe_port(port: int) -> int:
    """Open the port for a moment, and return its number. For 0, the system chooses one."""
    with socket.create_server((WebConfig().host, port)) as probe:
        return int(probe.getsockname()[1])


def _has_a_desktop() -> bool:
    """Return whether to open a browser. Without a display, a text browser would cover the table."""
    windows = sys.platform in ("win32", "darwin") or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    return bool(windows) and all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))


def run_demo(seconds: float | None, named_port: int | None = None) -> bool:
    """Run the demo for `seconds`, or until Ctrl-C. Return False if any spectrum failed."""
    failures = 0
    scenario, port = demo_scenario(), _choose_port(named_port)
    address = WebConfig(port=port).address
    with (
        tempfile.TemporaryDirectory(prefix="ptrstream-demo-", ignore_cleanup_errors=True) as folder,
        LiveTable("ptrstream demo: a simulated PTR-TOF in a van", f"The live page: {address}") as table,
        compile_progress(table.say),
        compile_later_stages(Path(folder)),
    ):
        if named_port is None and port != _USUAL_PORT:
            table.say(f"Port {_USUAL_PORT} is busy, so the page is on port {port}.")
        source = _SimulatedSource(scenario, math.inf if seconds is None else seconds)
        log = EventLog(table.say)

        def on_result(result: Result) -> None:
            truth_ppb = source.truth_ppb.pop(result.seq)
            if result.seq >= HISTORY_SPECTRA:
                table.show(result, truth_ppb)
            if result.seq == HISTORY_SPECTRA and seconds != 0 and _has_a_desktop():
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

        def on_event(event: Event) -> None:
            nonlocal failures
            failures += event.type == "spectrum_failed"
            # A plume would take four lines, two of them as an alarm.
            if event.type != "plume_onset" and event.data.get("rule") != "plume":
                log(event)

        config = demo_config(scenario, Path(folder), port)
        daemon = Daemon(config, source, Engine(config), on_event=on_event, on_result=on_result)
        run_until_stopped(with_deadline(daemon.run))
    return not failures
