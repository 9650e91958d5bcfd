"""[web]: where the daemon answers HTTP. Without the section it does not listen at all."""

import ipaddress
import os
import re
from typing import Annotated, Self

from pydantic import BeforeValidator, field_validator, model_validator

from ptrstream.config.fields import Location, Section, Text, in_range
from ptrstream.config.secret import read_secret, unquoted
from ptrstream.model import ConfigError

_MIN_TOKEN_CHARACTERS = 16


def is_loopback(host: str) -> bool:
    """Told from the text alone: what a name resolves to can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class WebConfig(Section):
    host: Text = "127.0.0.1"
    port: Annotated[int, BeforeValidator(lambda value: in_range(value, 1, 65_535))] = 8050
    token_env: Text | None = None
    token_file: Location | None = None

    @property
    def address(self) -> str:
        """For a browser on this computer, which cannot go to "every interface"."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}/"

    @field_validator("host")
    @classmethod
    def _bare_host(cls, host: str) -> str:
        try:
            return str(ipaddress.ip_address(host.removeprefix("[").removesuffix("]")))
        except ValueError:
            if not re.fullmatch(r"[A-Za-z][\w-]{0,62}(\.[\w-]{1,63})*", host, re.ASCII):
                raise ValueError("must be an address without a port, such as '127.0.0.1'") from None
        return host.lower()

    @field_validator("token_env")
    @classmethod
    def _variable_name(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError("must be the bare name of an environment variable, such as 'PTRSTREAM_TOKEN'")
        return name

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("takes token_env or token_file, not both")
        if not (is_loopback(self.host) or self.token_env or self.token_file):
            raise ValueError(f"other machines can reach {self.host}, so it needs token_env or token_file")
        return self

    def read_token(self) -> str | None:
        """Read when asked for, so that commands that serve nothing need no secret."""
        if self.token_env is not None:
            place, token = "web.token_env", os.environ.get(self.token_env, "").strip()
            if not token:
                # What does not look like a variable's name may be the secret, typed in the wrong key.
                name = f" {self.token_env}" if self.token_env.isupper() else ""
                raise ConfigError(f"{place}: the environment variable{name} is not set")
        elif self.token_file is not None:
            place = str(self.token_file)
            token = read_secret(self.token_file, "the web token")
        else:
            return None
        token = unquoted(token)
        if not re.fullmatch(rf"[!-~]{{{_MIN_TOKEN_CHARACTERS},1000}}", token):
            raise ConfigError(
                f"{place}: the web token must be {_MIN_TOKEN_CHARACTERS} to 1000 ASCII characters "
                "without spaces"
            )
        return token
