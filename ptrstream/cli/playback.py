"""The options that the commands `simulate`, `replay` and `forward` share, and their checks."""

import contextlib
import enum
import math
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.model import ConfigError

if TYPE_CHECKING:
    from ptrstream_sim.playback import Playback

_MIN_SPEED = 0.001


class WrittenLayout(enum.StrEnum):
    """The layouts of HDF5 that can be written."""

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
    """Return the speed as a multiple of real time, or 0 for full speed."""
    if text.strip().lower() == "max":
        return 0.0
    with contextlib.suppress(ValueError):
        if (speed := float(text)) == 0 or _MIN_SPEED <= speed < math.inf:
            return speed
    raise ConfigError(f"--speed {text!r}: give a number from {_MIN_SPEED} up, such as 1 or 2.5, or max")


def playback_from_options(
    *,
    speed: str,
    out: Path | None = None,
    folder: Path | None,
    zmq: str | None,
    keys: Path | None,
    insecure: bool,
    mqtt: str | None,
    layout: WrittenLayout | None,
    spectra_per_file: int | None,
) -> Playback:
    """Check that the options fit together, and return the playback that they describe."""
    from ptrstream_sim.playback import Playback

    speed_factor, listener = parse_speed(speed), None
    if layout and (zmq is not None or mqtt is not None):
        raise ConfigError("--layout is for files: it does not go with --zmq or --mqtt")
    if zmq is not None:
        from ptrstream.sources.zmq.guard import Listener

        listener = Listener.from_options(zmq, keys, insecure)
    elif keys is not None or insecure:
        raise ConfigError("--keys and --insecure go only with --zmq")
    if spectra_per_file and folder is None:
        raise ConfigError("--spectra-per-file goes only with --folder")
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ConfigError(f"{folder}: is not a folder")
    if out is not None:
        check_new(out)
    return Playback(say, speed_factor, out, folder, listener, mqtt, layout, spectra_per_file)


def check_new(path: Path) -> None:
    """Raise `ConfigError` unless `path` can become a new file."""
    if path.exists() or path.is_symlink():
        raise ConfigError(f"{path}: exists already and is never overwritten; name another file")
    if not path.absolute().parent.is_dir():
        raise ConfigError(f"{path}: the folder {path.parent} does not exist")


@contextlib.contextmanager
def stopped_by_signal() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C and SIGTERM set, so that a file can be closed between two spectra."""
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
