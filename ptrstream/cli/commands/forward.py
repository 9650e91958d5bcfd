"""The command ``ptrstream forward``, which sends the instrument's files to a daemon on another machine."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from ptrstream.cli.event_loop import run_until_stopped
from ptrstream.cli.messages import EventLog, log, say
from ptrstream.cli.playback import InsecureOption, KeysOption
from ptrstream.model import ConfigError

_DEFAULT_ADDRESS = "tcp://127.0.0.1:5557"


def forward(
    folder: Annotated[
        Path | None, typer.Argument(metavar="FOLDER", help="Where the instrument writes. It is only read.")
    ] = None,
    zmq: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Bind this address. One that is not loopback needs --keys.")
    ] = _DEFAULT_ADDRESS,
    keys: KeysOption = None,
    insecure: InsecureOption = False,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the lists of files sent. Default: in the user's own folders."),
    ] = None,
    make_keys: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write keys for both ends. Given again, it adds a daemon."),
    ] = None,
) -> None:
    """Send the instrument's files, as they grow, to a daemon with kind = "forward".

    Runs until Ctrl-C or SIGTERM. Either end may be restarted at any time.
    """
    if (folder is None) == (make_keys is None):
        raise ConfigError("give either the instrument's FOLDER or --make-keys DIR")
    if make_keys is not None:
        from ptrstream.sources.zmq import keys as zmq_keys

        if keys or insecure or state or zmq != _DEFAULT_ADDRESS:
            raise ConfigError("--make-keys only writes keys, and takes no other option")
        if make_keys.exists() and not make_keys.is_dir():
            raise ConfigError(f"{make_keys}: is not a folder")
        sender, daemon = zmq_keys.make_keys(make_keys)
        say(f"On the instrument PC: ptrstream forward FOLDER --zmq tcp://0.0.0.0:5557 --keys {sender}")
        say(f'Move {daemon} to the daemon, and under [source] set keys_file = "{daemon.name}"')
        return

    from ptrstream.sources.zmq.forward_journals import usual_folder
    from ptrstream.sources.zmq.forwarder import Forwarder
    from ptrstream.sources.zmq.guard import Listener

    assert folder is not None
    listener = Listener.from_options(zmq, keys, insecure)
    if not folder.exists():
        log(f"{folder} does not exist yet")

    async def work(stop: asyncio.Event) -> None:
        forwarder = Forwarder(folder.absolute(), state or usual_folder(), listener, EventLog(log))
        log(f"Forwarding {folder} on {forwarder.address} {'with' if listener.keys else 'without'} keys")
        await forwarder.run(stop)

    run_until_stopped(work)
