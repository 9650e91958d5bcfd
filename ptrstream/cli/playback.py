"""What `simulate` and `replay` share: their options, and sending spectra where those say."""

import contextlib
import enum
import itertools
import math
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.model import ConfigError, InputError, Spectrum

if TYPE_CHECKING:
    from ptrstream.sources.zmq.guard import Listener
    from ptrstream_sim.writers.base import Writer

_SLOWEST = 0.001


class Layout(enum.StrEnum):
    tofdaq = "tofdaq"
    ionitof = "ionitof"


ZmqOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Bind this address, such as tcp://127.0.0.1:5556, and publish."),
]
KeysOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Encrypt ZMQ, and admit only this file's peers: see forward --make-keys."
    ),
]
InsecureOption = Annotated[
    bool, typer.Option("--insecure", help="Allow ZMQ without keys on an address that others can reach.")
]
MqttOption = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Publish as an Ionicon instrument does, such as to mqtt://127.0.0.1."),
]
FolderOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write growing files into dated subfolders of this folder.")
]
NowOption = Annotated[bool, typer.Option("--now", help="Shift the times so that the first is the present.")]
PerFileOption = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="With --folder: begin a new file after this many spectra."),
]


def parse_speed(text: str) -> float:
    """Times real time; 0 for full speed."""
    if text.strip().lower() == "max":
        return 0.0
    with contextlib.suppress(ValueError):
        if (speed := float(text)) == 0 or _SLOWEST <= speed < math.inf:
            return speed
    raise ConfigError(f"--speed {text!r}: give a number from {_SLOWEST} up, such as 1 or 2.5, or max")


@dataclass(frozen=True, slots=True)
class Playback:
    """Where spectra go and how fast. Exactly one of `out`, `folder`, `address` and `mqtt_url` is set."""

    out: Path | None
    folder: Path | None
    address: str | None
    layout: Layout | None
    speed: float
    spectra_per_file: int | None
    mqtt_url: str | None = None
    keys_file: Path | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.layout and (self.address is not None or self.mqtt_url is not None):
            raise ConfigError("--layout is for files: it does not go with --zmq or --mqtt")
        if self.address is not None:
            self._listener(self.address)
        elif self.keys_file is not None or self.insecure:
            raise ConfigError("--keys and --insecure go only with --zmq")
        if self.spectra_per_file and self.folder is None:
            raise ConfigError("--spectra-per-file goes only with --folder")
        if self.folder is not None and self.folder.exists() and not self.folder.is_dir():
            raise ConfigError(f"{self.folder}: is not a folder")
        if self.out is not None:
            check_new(self.out)

    def _listener(self, address: str) -> "Listener":
        from ptrstream.sources.zmq.guard import Listener

        return Listener.from_options(address, self.keys_file, self.insecure)

    def play(self, spectra: Iterable[Spectrum], stop: threading.Event, usual_layout: str = "tofdaq") -> None:
        from ptrstream_sim.timing import paced

        if self.address is not None:
            from ptrstream_sim.play import publish

            def announce(bound: str) -> None:
                say(f"Waiting for a subscriber on {bound}")

            listener = self._listener(self.address)
            count = publish(spectra, listener, self.speed, stop, on_bound=announce, on_refusal=say)
            say(f"Sent {count:,} spectra.")
            return
        rest = iter(spectra)
        first = list(itertools.islice(rest, 1))
        sparse = any(spectrum.mz is not None for spectrum in first)
        spectra = _of_one_kind(itertools.chain(first, rest), sparse)
        if sparse:
            self._write_mzml(paced(spectra, self.speed, stop))
            return
        if self.mqtt_url is not None:
            from ptrstream_sim import ionicon_stream

            say(f"Sent {ionicon_stream.publish(spectra, self.mqtt_url, self.speed, stop):,} spectra.")
            return

        from ptrstream_sim.writers import write_file, write_folder, writer_for

        layout, place = self.layout or usual_layout, self.out or self.folder
        due = _noting_losses(paced(spectra, self.speed, stop), layout, writer_for(layout))
        assert place is not None
        try:
            if self.out is not None:
                count = write_file(place, due, layout, growing=self.speed > 0)
            else:
                count = write_folder(place, due, layout, self.spectra_per_file)
        except (OSError, RuntimeError) as error:  # h5py raises either for a full disk.
            raise InputError(f"{place}: cannot be written: {_cause(error)}") from None
        say(f"Wrote {count:,} spectra to {place}")

    def _write_mzml(self, spectra: Iterable[Spectrum]) -> None:
        from ptrstream.formats.orbitrap.mzml_writer import write_file, write_folder

        place = self.out or self.folder
        if place is None or self.layout:
            raise ConfigError("Orbitrap spectra go to ZMQ or into mzML files: not with --mqtt or --layout")
        if self.out is not None and place.suffix.lower() != ".mzml":
            raise ConfigError(f"{place}: Orbitrap spectra are written as mzML, so end the name with .mzML")
        try:
            count = (
                write_file(place, spectra)
                if self.out
                else write_folder(place, spectra, self.spectra_per_file)
            )
        except OSError as error:
            raise InputError(f"{place}: cannot be written: {_cause(error)}") from None
        say(f"Wrote {count:,} spectra to {place}")


def _of_one_kind(spectra: Iterable[Spectrum], sparse: bool) -> Iterator[Spectrum]:
    for spectrum in spectra:
        if (spectrum.mz is not None) != sparse:
            raise InputError(f"{spectrum.run}: TOF and Orbitrap spectra can be played together only to ZMQ")
        yield spectrum


def check_new(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise ConfigError(f"{path}: exists already and is never overwritten; name another file")
    if not path.absolute().parent.is_dir():
        raise ConfigError(f"{path}: the folder {path.parent} does not exist")


def _cause(error: Exception) -> str:
    """HDF5 buries the system's message in a long one of its own."""
    return str(error).partition("error message = '")[2].partition("'")[0] or str(
        getattr(error, "strerror", None) or error
    )


def _noting_losses(spectra: Iterable[Spectrum], layout: str, writer: "type[Writer]") -> Iterator[Spectrum]:
    told: set[str] = set()
    for spectrum in spectra:
        yield spectrum
        if new := [loss for loss in writer.losses(spectrum) if loss not in told]:
            say(f"The {layout} layout has no place for: {'; '.join(new)}.")
            told.update(new)


@contextlib.contextmanager
def stopped_by_signal() -> Iterator[threading.Event]:
    """An event that Ctrl-C and SIGTERM set, so that a file is closed between two spectra."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # The interrupted code may hold the event's lock, so another thread must set it.
        threading.Thread(target=stop.set).start()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = [(number, signal.signal(number, handle)) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in before:
            signal.signal(number, handler)
