"""[web]: where the daemon answers HTTP. Without the section it does not listen at all."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import field_validator, model_validator

from ptrstream.config.fields import Location, Section, Text, between
from ptrstream.config.secret import read_secret, read_variable, unquoted, variable_name
from ptrstream.model import ConfigError

_MIN_TOKEN_CHARACTERS = 16


def is_loopback(host: str) -> bool:
    """Return whether `host` is this computer. A name is not resolved, since the answer can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class WebConfig(Section):
    """Turns on the live page, `/healthz` and `/metrics`. An empty section is enough. Without the section,
    the daemon opens no port. See docs/guide/operating.md."""

    host: Text = "127.0.0.1"
    """The address to listen on. Any address that is not loopback needs a token."""
    port: Annotated[int, between(1, 65_535)] = 8050
    """The port to listen on."""
    token_env: Annotated[Text, variable_name("PTRSTREAM_TOKEN")] | None = None
    """The environment variable that holds the token: 16 to 1,000 ASCII characters without spaces."""
    token_file: Location | None = None
    """The file that holds the token, in place of `token_env`."""

    @property
    def address(self) -> str:
        """The URL for a browser on this computer. "Every interface" becomes loopback."""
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

    @model_validator(mode="after")
    def _needs_a_token_beyond_loopback(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("takes token_env or token_file, not both")
        if not (is_loopback(self.host) or self.token_env or self.token_file):
            raise ValueError(f"other machines can reach {self.host}, so it needs token_env or token_file")
        return self

    def read_token(self) -> str | None:
        """Read the token. This is not done on loading, so commands that serve nothing need none."""
        if self.token_env is not None:
            place = "web.token_env"
            token = read_variable(self.token_env, place, strip=True)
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
