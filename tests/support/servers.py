"""Fixtures that start real servers on free loopback ports."""

import json
import os
import shutil
import socket
import ssl
import subprocess
import time
import urllib.parse
import urllib.request
import uuid

import pytest

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    """Return a loopback port that is free now."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, timeout_s=400):
    """Poll until `condition()` is true, and return it.

    The limit only keeps a broken test from hanging. The first test of a run also waits for the compiler.
    """
    deadline = time.monotonic() + timeout_s
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"gave up waiting for {what}")
        time.sleep(0.05)
    return outcome


class Server:
    """A server process that can be stopped and started again on the same port and data."""

    program = package = health_path = ""
    opener = _DIRECT

    def __init__(self, folder):
        if shutil.which(self.program) is None:
            pytest.skip(f"{self.program} is not installed (Debian package: {self.package})")
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._process = None

    def start(self):
        # Such variables would override the settings below.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("INFLUXDB_")}
        with (self.folder / "server.log").open("ab") as log:
            command = [self.program, *self.arguments()]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        wait_for(self._is_up, f"{self.program} to start")

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def request(self, path, parameters=None, body=None):
        url = f"{self.url}{path}?{urllib.parse.urlencode(parameters or {})}"
        with self.opener.open(url, data=body, timeout=60) as response:
            return response.read()

    def _is_up(self):
        assert self._process.poll() is None, (self.folder / "server.log").read_text(encoding="utf-8")
        try:
            self.request(self.health_path)
        except OSError:
            return False
        return True


class Influxd(Server):
    """Debian's InfluxDB 1.x, without a login."""

    program, package, health_path = "influxd", "influxdb", "/ping"
    http_settings = ""

    def arguments(self):
        config = self.folder / "influxdb.conf"
        config.write_text(
            f"""
            reporting-disabled = true
            reporting-enabled = false  # Debian's name for it
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = '{self.folder / "meta"}'
            [data]
            dir = '{self.folder / "data"}'
            wal-dir = '{self.folder / "wal"}'
            query-log-enabled = false
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.port}"
            log-enabled = false
            {self.http_settings}
            """,
            encoding="utf-8",
        )
        return ["run", "-config", str(config)]

    def new_database_name(self):
        return f"ptr_{uuid.uuid4().hex}"

    def query(self, database, query):
        """Return the rows as dicts, with times in nanoseconds. There are none before the database exists."""
        answer = json.loads(self.request("/query", {"db": database, "q": query, "epoch": "ns"}, b""))
        result = answer["results"][0]
        assert "database not found" in result.get("error", "database not found"), result
        return [
            dict(zip(series["columns"], row, strict=True)) | series.get("tags", {})
            for series in result.get("series", [])
            for row in series["values"]
        ]


class GuardedInfluxd(Influxd):
    """InfluxDB with https on a self-signed certificate, a login, and a limit on the size of a request."""

    username, password = "admin", "s3cret pass:w\u00f6rd"

    def __init__(self, folder):
        super().__init__(folder)
        if shutil.which("openssl") is None:
            pytest.skip("openssl is not installed (Debian package: openssl)")
        self.url = f"https://127.0.0.1:{self.port}"
        self.ca_file, key = folder / "certificate.pem", folder / "key.pem"
        make = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
        )
        names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", self.ca_file]
        subprocess.run([*make.split(), *names], check=True, capture_output=True)
        self.http_settings = f"""
            https-enabled = true
            https-certificate = '{self.ca_file}'
            https-private-key = '{key}'
            auth-enabled = true
            max-body-size = 4000
        """
        https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.ca_file))
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), https)

    def start(self):
        super().start()
        self.query("", f"CREATE USER {self.username} WITH PASSWORD '{self.password}' WITH ALL PRIVILEGES")

    def request(self, path, parameters=None, body=None):
        return super().request(path, (parameters or {}) | {"u": self.username, "p": self.password}, body)


class VictoriaMetrics(Server):
    """A server that accepts InfluxDB's v2 write API."""

    program, package, health_path = "victoria-metrics", "victoria-metrics", "/health"

    def arguments(self):
        return [
            f"-httpListenAddr=127.0.0.1:{self.port}",
            f"-storageDataPath={self.folder / 'data'}",
            "-retentionPeriod=40y",
            "-search.disableCache",
        ]

    def export(self, selector):
        """Return the series that match, each with ``metric``, ``values`` and ``timestamps`` (in ms)."""
        self.request("/internal/force_flush")
        return [
            json.loads(line) for line in self.request("/api/v1/export", {"match[]": selector}).splitlines()
        ]


def _running(server):
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    """An influxd that all tests share. Take a database of your own from `new_database_name`."""
    yield from _running(Influxd(tmp_path_factory.mktemp("influxd")))


@pytest.fixture(scope="session")
def guarded_influxd(tmp_path_factory):
    yield from _running(GuardedInfluxd(tmp_path_factory.mktemp("influxd")))


@pytest.fixture
def stopped_influxd(tmp_path_factory):
    """One test's own influxd, for outages."""
    server = Influxd(tmp_path_factory.mktemp("influxd"))
    yield server
    server.stop()


@pytest.fixture(scope="session")
def victoria_metrics(tmp_path_factory):
    """Serves InfluxDB's v2 write API, which Debian's influxd lacks."""
    yield from _running(VictoriaMetrics(tmp_path_factory.mktemp("victoria-metrics")))
