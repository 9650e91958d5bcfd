"""The command ``ptrstream replay``, which plays recorded files as if the instrument were running."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.playback import (
    FolderOption,
    InsecureOption,
    KeysOption,
    MqttOption,
    NowOption,
    PerFileOption,
    WrittenLayout,
    ZmqOption,
    playback_from_options,
    stopped_by_signal,
)
from ptrstream.model import ConfigError, Spectrum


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
        WrittenLayout | None, typer.Option(help="Of the files written. Default: that of the first file.")
    ] = None,
    spectra_per_file: PerFileOption = None,
) -> None:
    """Play instrument files to ZMQ or MQTT, or as growing files in a folder."""
    if sum(target is not None for target in (zmq, mqtt, folder)) != 1:
        raise ConfigError("give either --zmq ADDRESS, --mqtt URL or --folder DIR")
    playback = playback_from_options(
        speed=speed,
        folder=folder,
        zmq=zmq,
        keys=keys,
        insecure=insecure,
        mqtt=mqtt,
        layout=layout,
        spectra_per_file=spectra_per_file,
    )

    from ptrstream.campaign.inspection import require_files
    from ptrstream.formats.files import open_file
    from ptrstream_sim.playback import DEFAULT_LAYOUT
    from ptrstream_sim.timing import looped, retimed

    paths = require_files(files)
    # Every file is opened now, so that a damaged one does not stop the replay hours later.
    layouts = []
    for path in paths:
        with open_file(path) as file:
            layouts.append(file.layout)
    # A format that can only be read is written in the default layout.
    first_layout = layouts[0] if layouts[0] in list(WrittenLayout) else DEFAULT_LAYOUT

    def one_pass() -> Iterator[Spectrum]:
        for path in paths:
            with open_file(path) as file:
                yield from file

    spectra = looped(one_pass) if loop else one_pass()
    with stopped_by_signal() as stop:
        playback.play(retimed(spectra) if now else spectra, stop, first_layout)
