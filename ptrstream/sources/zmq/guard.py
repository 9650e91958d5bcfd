"""Decide who may talk to a ZMQ socket: programs on this machine, or holders of a listed key."""

import contextlib
import ipaddress
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq

from ptrstream.config.sections.source import ZmqConnectionConfig
from ptrstream.model import ConfigError
from ptrstream.sources.zmq.keys import Keys, read_keys

_REMEMBERED_REFUSALS = 100


def is_local(address: str) -> bool:
    """Return whether an address is on this machine. No name is looked up, since the answer may change."""
    scheme, _, rest = address.partition("://")
    if scheme != "tcp":
        return scheme in ("ipc", "inproc")
    host = rest.rpartition(":")[0].removeprefix("[").removesuffix("]")
    try:
        return "%" not in host and ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def client_keys(source: ZmqConnectionConfig) -> Keys | None:
    """Return the keys to connect with. Raises ConfigError if keys are needed and there are none."""
    keys = read_keys(source.keys_file)
    if keys is None and not (source.insecure or is_local(source.address)):
        raise ConfigError(
            f"source.address: {source.address} is not on this machine, so it needs keys: run ptrstream "
            "forward --make-keys DIR and set source.keys_file, or set source.insecure = true to go without"
        )
    if keys is not None and len(keys.peers) > 1:
        raise ConfigError(f"{keys.origin}: lists several peers, as a sender's keys do; give the daemon's")
    return keys


@dataclass(frozen=True, slots=True)
class Listener:
    """An address to bind. Making one that would be open to strangers raises ConfigError."""

    address: str
    keys: Keys | None = None
    insecure: bool = False

    @classmethod
    def from_options(cls, address: str, keys_file: Path | None, insecure: bool) -> Listener:
        """Make a listener from the options of a command."""
        return cls(address, read_keys(keys_file), insecure)

    def __post_init__(self) -> None:
        # libzmq takes a port past 65535 for another port.
        form = re.fullmatch(r"tcp://\S+:(?:\*|([0-9]{1,5}))|(?:ipc|inproc)://.+", self.address)
        if not form or int(form[1] or 0) > 65_535:
            raise ConfigError(f"cannot bind {self.address!r}: write it as tcp://127.0.0.1:PORT")
        if self.keys is None and not (self.insecure or is_local(self.address)):
            raise ConfigError(
                f"{self.address} is open to other machines, so it needs keys: run ptrstream forward "
                "--make-keys DIR and give --keys DIR/sender.keys, or give --insecure to go without"
            )

    def bind(self, socket: zmq.Socket[Any], say: Callable[[str], object]) -> str:
        """Bind `socket`, and return the address with its real port. End the socket's context with `term`."""
        if self.keys is not None:
            _admit_only(self.keys, zmq.Context.shadow(socket.context.underlying), say)
            socket.zap_domain = b"ptrstream"
            socket.curve_secretkey = self.keys.secret
            socket.curve_server = True
        socket.ipv6 = "[" in self.address
        try:
            socket.bind(re.sub("(?i)^tcp://localhost:", "tcp://127.0.0.1:", self.address))
        except zmq.ZMQError as error:
            raise ConfigError(f"cannot bind {self.address!r}: {zmq.strerror(error.errno or 0)}") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def _admit_only(keys: Keys, context: zmq.Context[Any], say: Callable[[str], object]) -> None:
    """Answer libzmq's requests (ZAP, RFC 27) until the context ends: with no handler it admits any key."""
    handler = context.socket(zmq.REP)
    handler.bind("inproc://zeromq.zap.01")

    def serve() -> None:
        reported: set[bytes] = set()
        with contextlib.closing(handler), contextlib.suppress(zmq.ContextTerminated):
            while True:
                version, request, _, host, _, mechanism, *credentials = handler.recv_multipart()
                key = b"".join(credentials)
                listed = mechanism == b"CURVE" and key in keys.peers
                handler.send_multipart([version, request, b"200" if listed else b"400", b"", b"", b""])
                if not listed and key not in reported and len(reported) < _REMEMBERED_REFUSALS:
                    reported.add(key)
                    with contextlib.suppress(Exception):
                        where = host.decode(errors="replace")
                        say(f"Refused {where}: its public key {key.hex()} is no peer in {keys.origin}")

    handler.linger = 0
    threading.Thread(target=serve, name="admission", daemon=True).start()
