"""Reads passwords, tokens and secret addresses. No message repeats any part of a secret."""

import os
import re
from pathlib import Path

from pydantic import AfterValidator

from ptrstream._support.text_file import GARBLED, GARBLED_HINT, decode, read_bytes
from ptrstream.model import ConfigError


def variable_name(example: str) -> AfterValidator:
    """Allow the name of an environment variable. The error for anything else shows `example`."""

    def check(name: str) -> str:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError(f"must be the bare name of an environment variable, such as {example!r}")
        return name

    return AfterValidator(check)


def read_variable(variable: str, key: str, *, strip: bool = False) -> str:
    """Return the secret in an environment variable. `key` says where the config names the variable."""
    secret = os.environ.get(variable, "")
    if strip:
        secret = secret.strip()
    if not secret:
        # What does not look like a variable's name may be the secret, typed in the wrong key.
        name = f" {variable}" if variable.isupper() else ""
        raise ConfigError(f"{key}: the environment variable{name} is not set")
    return secret


def read_secret(file: Path, what: str) -> str:
    """Return the single line of a file. `what` names the secret in messages, as in "the web token"."""
    secret = decode(read_bytes(file, limit_mb=1), file).strip()
    if not secret:
        raise ConfigError(f"{file}: is empty, but should hold {what}")
    if "\n" in secret:
        raise ConfigError(f"{file}: has several lines, but should hold only {what}")
    if GARBLED in secret:
        raise ConfigError(f"{file}: {GARBLED_HINT}")
    return secret


def unquoted(token: str) -> str:
    """Remove the quotes around a token, which cmd.exe keeps after `set` and `echo`.

    Do not use this for a password: the quotes may be a part of it.
    """
    token = token.strip()
    return token[1:-1].strip() if len(token) > 1 and token[0] == token[-1] and token[0] in "\"'" else token
