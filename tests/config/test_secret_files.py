import pytest

from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.config.sections.notify import WebhookConfig
from ptrstream.config.sections.web import WebConfig
from ptrstream.model import ConfigError

URL = "http://127.0.0.1:1"
SECRET = URL + "/s3cret-s3cret"
TOKENS = {
    "influxdb token": lambda file: InfluxDBConfig(url=URL, bucket="b", org="o", token_file=file).read_token(),
    "web": lambda file: WebConfig(token_file=file).read_token(),
    "webhook": lambda file: WebhookConfig(url_file=file).read_url(),
}
PASSWORDS = {
    "influxdb": lambda file: InfluxDBConfig(
        url=URL, database="d", username="u", password_file=file
    ).read_password(),
    "mqtt": lambda file: BrokerConfig(url="127.0.0.1", username="u", password_file=file).read_password(),
}


@pytest.mark.parametrize("kind", TOKENS | PASSWORDS)
def test_the_quotes_of_echo_in_cmd_are_no_part_of_a_token(tmp_path, kind):
    (tmp_path / "s").write_bytes(f'"{SECRET}" \r\n'.encode())
    assert (TOKENS | PASSWORDS)[kind](tmp_path / "s") == (SECRET if kind in TOKENS else f'"{SECRET}"')


@pytest.mark.parametrize("kind", TOKENS | PASSWORDS)
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b" \r\n", "is empty"),
        (f"# ours\n{SECRET}\n".encode(), "has several lines"),
        (f"{SECRET}\u043f\u0430\u0440".encode("cp1251"), "holds text in an unknown encoding"),
    ],
)
def test_a_file_that_cannot_be_the_secret_is_named_and_not_quoted(tmp_path, kind, data, cause):
    (tmp_path / "s.txt").write_bytes(data)
    with pytest.raises(ConfigError, match=rf"s\.txt: {cause}") as caught:
        (TOKENS | PASSWORDS)[kind](tmp_path / "s.txt")
    assert "s3cret" not in str(caught.value)
