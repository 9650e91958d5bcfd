"""Read and make CURVE keys. Each end has one text, with its own secret key and its peers' public keys."""

import itertools
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from ptrstream._support.text_file import decode, read_bytes
from ptrstream.model import ConfigError

VARIABLE = "PTRSTREAM_ZMQ_KEYS"
SENDER_FILE = "sender.keys"

# Keys are written in hexadecimal because Z85, which other ZMQ programs use, upsets every shell.
_ENTRY = re.compile(
    r"""["']?(secret|peer)\s*[=:]\s*["']?([0-9a-f]{64}|[^\s"',;]{40})(?![^\s"',;])["']?[\s,;]*""", re.I
)
_COMMENT = re.compile(r"#.*\s*")


@dataclass(frozen=True, slots=True)
class Keys:
    """The keys of one end, each of 32 bytes. `origin` names the file or variable that they came from."""

    secret: bytes = field(repr=False)
    peers: tuple[bytes, ...]
    origin: str

    @property
    def public(self) -> bytes:
        return bytes(z85.decode(zmq.curve_public(z85.encode(self.secret))))


def read_keys(path: Path | None) -> Keys | None:
    """Read the keys from a file, or else from the environment. No message repeats any of the text."""
    if path is None:
        text = os.environ.get(VARIABLE, "")
        return _parse(text, VARIABLE) if text.strip() else None
    if re.search(r"[0-9a-f]{64}|secret\s*=", str(path), re.I) and not os.path.exists(path):  # noqa: PTH110
        raise ConfigError(f"a key was given in place of a file's name: put it in a file, or in {VARIABLE}")
    return _parse(decode(read_bytes(path, limit_mb=1), path), str(path))


def _parse(text: str, origin: str) -> Keys:
    found: dict[str, list[bytes]] = {"secret": [], "peer": []}
    at = len(text) - len(text.lstrip())
    while at < len(text):
        match = _COMMENT.match(text, at) or _ENTRY.match(text, at)
        if match and match.re is _ENTRY:
            if key := _key(match[2]):
                found[match[1].lower()].append(key)
            else:
                match = None
        if match is None:
            line = text.count("\n", 0, at) + 1
            raise ConfigError(
                f"{origin}, line {line}: expected secret=KEY or peer=KEY, "
                "with a key of 64 hexadecimal digits or 40 characters of Z85"
            )
        at = match.end()
    if len(found["secret"]) != 1 or not found["peer"]:
        raise ConfigError(
            f"{origin}: needs one secret=KEY and a peer=KEY; ptrstream forward --make-keys DIR writes them"
        )
    return Keys(found["secret"][0], tuple(dict.fromkeys(found["peer"])), origin)


def _key(text: str) -> bytes | None:
    if len(text) == 64:
        return bytes.fromhex(text)
    try:
        return bytes(z85.decode(text.encode("ascii")))
    except Exception:  # The decoder lets through whatever a wrong character causes.
        return None


def make_keys(folder: Path) -> tuple[Path, Path]:
    """Write the sender's file and a daemon's. Where the former exists, admit one more daemon."""
    sender_path = folder / SENDER_FILE
    names = itertools.chain(["daemon.keys"], (f"daemon-{n}.keys" for n in itertools.count(2)))
    daemon_path = next(folder / name for name in names if not (folder / name).exists())
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    known = read_keys(sender_path) if sender_path.exists() else None
    sender, daemon = known or _new_keys(), _new_keys()

    _write(
        daemon_path,
        os.O_EXCL,
        "# For the daemon: [source] keys_file. Keep it private. The peer is the sender.\n"
        f"secret={daemon.secret.hex()}\npeer={sender.public.hex()}\n",
    )
    admission = f"\n# {daemon_path.name}\npeer={daemon.public.hex()}\n"
    if known:
        _write(sender_path, os.O_APPEND, admission)
    else:
        head = "# For the sender: --keys. Keep it private. Only these peers are admitted.\n"
        _write(sender_path, os.O_EXCL, f"{head}secret={sender.secret.hex()}\n{admission}")
    return sender_path, daemon_path


def _new_keys() -> Keys:
    return Keys(bytes(z85.decode(zmq.curve_keypair()[1])), (), "")


def _write(path: Path, flag: int, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | flag, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
