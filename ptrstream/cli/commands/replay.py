"""``ptrstream replay``: recorded files, played as if the instrument were running."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.playback import (
    FolderOption,
    InsecureOption,
    KeysOption,
    Layout,
    MqttOption,
    NowOption,
    PerFileOption,
    Playback,
    ZmqOption,
    parse_speed,
    stopped_by_signal,
)
from ptrstream.model import ConfigError, InputError, Spectrum


def replay(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Instrument files, or folders of them.")
    ],
    zmq: ZmqOption = None,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
    mqtt: MqttOption = None,
    folder: FolderOption = None,
    speed: Annotated[str, typer.Option(metavar="N", help="Times real time; 0 or max for full speed.")] = "1",
    loop: Annotated[bool, typer.Option("--loop", help="Repeat until stopped. Times keep rising.")] = False,
    now: NowOption = False,
    layout: Annotated[
        Layout | None, typer.Option(help="Of the files written. Default: that of the first file.")
    ] = None,
    spectra_per_file: PerFileOption = None,
) -> None:
    """Play instrument files to ZMQ or MQTT, or as growing files in a folder."""
    if sum(target is not None for target in (zmq, mqtt, folder)) != 1:
        raise ConfigError("give either --zmq ADDRESS, --mqtt URL or --folder DIR")
    playback = Playback(None, folder, zmq, layout, parse_speed(speed), spectra_per_file, mqtt, keys, insecure)

    from ptrstream.formats.files import find_files, open_file
    from ptrstream_sim.timing import looped, retimed

    paths = find_files(files)
    if not paths:
        raise InputError(f"{', '.join(map(str, files))}: holds no HDF5 files, nor RAW or mzML")
    # A file that cannot be read is better known now than hours into the replay.
    layouts = []
    for path in paths:
        with open_file(path) as file:
            layouts.append(file.layout)

    def one_pass() -> Iterator[Spectrum]:
        for path in paths:
            with open_file(path) as file:
                yield from file

    spectra = looped(one_pass) if loop else one_pass()
    with stopped_by_signal() as stop:
        playback.play(retimed(spectra) if now else spectra, stop, layouts[0])
