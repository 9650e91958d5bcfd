"""What can be checked of deploy/ without Docker, Windows or a running systemd."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml
from paho.mqtt import MQTTException
from paho.mqtt.publish import single

from ptrstream.config import load_config
from tests.support.servers import free_port, wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"


def text_of(name):
    return (DEPLOY / name).read_text(encoding="utf-8")


SERVICES = yaml.safe_load(text_of("compose.yaml"))["services"]


def test_every_secret_is_required_and_none_has_a_default():
    required = set(re.findall(r"\$\{(\w+):\?", text_of("compose.yaml")))
    assert dict(re.findall(r"(?m)^(\w+)=(.*)", text_of("env.example"))) == dict.fromkeys(required, "")
    for service in SERVICES.values():
        secrets = [value for key, value in service["environment"].items() if re.search("PASSWORD|TOKEN", key)]
        assert secrets
        assert all(re.fullmatch(r"\$\{\w+:\?[^}]+\}", value) for value in secrets)


def test_ports_are_on_loopback_and_mounts_exist():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for volume in service["volumes"]:
            if isinstance(volume, dict):
                assert volume["read_only"]
            elif volume.startswith("./"):
                assert volume.endswith(":ro")
                assert (DEPLOY / volume.split(":")[0]).exists()


def test_the_stack_agrees_with_itself():
    config = load_config(DEPLOY / "config/ptrstream.toml")
    daemon, influx, grafana = (SERVICES[name]["environment"] for name in ("ptrstream", "influxdb", "grafana"))
    (target,) = config.influxdb
    (source,) = yaml.safe_load(text_of("grafana/provisioning/datasources/influxdb.yaml"))["datasources"]
    (provider,) = yaml.safe_load(text_of("grafana/provisioning/dashboards/ptrstream.yaml"))["providers"]
    assert config.web.token_env in daemon
    assert target.url == source["url"]
    assert target.database == source["jsonData"]["dbName"] == influx["INFLUXDB_DB"]
    assert (target.username, source["user"]) == (influx["INFLUXDB_WRITE_USER"], influx["INFLUXDB_READ_USER"])
    assert daemon[target.password_env] == influx["INFLUXDB_WRITE_USER_PASSWORD"]
    assert grafana[source["secureJsonData"]["password"][1:]] == influx["INFLUXDB_READ_USER_PASSWORD"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]


def test_the_image_copies_what_exists_and_is_not_root():
    allowed = re.findall(r"(?m)^!(.+)", text_of("Dockerfile.dockerignore"))
    copies = re.findall(r"(?m)^COPY ([^-].*) \S+$", text_of("Dockerfile"))
    assert " ".join(copies).split() == allowed
    assert all((DEPLOY.parent / name).exists() for name in allowed)
    assert re.search(r"(?m)^USER [1-9]", text_of("Dockerfile"))


def test_the_windows_service_restarts_and_has_no_password():
    service = ElementTree.parse(DEPLOY / "windows/ptrstream-service.xml").getroot()
    assert service.find("onfailure").get("action") == "restart"
    assert service.find("serviceaccount/password") is None


def test_systemd_accepts_the_unit(tmp_path):
    if shutil.which("systemd-analyze") is None:
        pytest.skip("systemd-analyze is not installed (Debian package: systemd)")
    unit = tmp_path / "ptrstream.service"
    text = text_of("systemd/ptrstream.service").replace("/opt/ptrstream/bin/ptrstream", sys.executable)
    unit.write_text(text, encoding="utf-8")
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0
    assert "ptrstream.service" not in verified.stderr
    rated = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit], capture_output=True
    )
    assert rated.returncode == 0


def test_the_broker_starts_as_in_the_stack_and_wants_its_password(tmp_path):
    if shutil.which("mosquitto") is None:
        pytest.skip("mosquitto is not installed (Debian package: mosquitto)")
    port, config = free_port(), tmp_path / "mosquitto.conf"
    settings = text_of("mosquitto/mosquitto.conf").replace("listener 1883", f"listener {port} 127.0.0.1")
    # Started by root it would become another user, who cannot read the test's folder.
    config.write_text(settings.replace("/tmp/", f"{tmp_path}/") + "user root\n", encoding="utf-8")
    *shell, script = SERVICES["mosquitto"]["entrypoint"]
    script = script.replace("$$", "$").replace("/tmp/", f"{tmp_path}/")
    script = script.replace("/mosquitto/config/mosquitto.conf", str(config))
    broker = subprocess.Popen([*shell, script], env={**os.environ, "MQTT_PASSWORD": "right"})

    def is_up():
        assert broker.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def publish(auth):
        single("gps", "1", qos=1, hostname="127.0.0.1", port=port, auth=auth)

    try:
        wait_for(is_up, "mosquitto to start")
        publish({"username": "ptrstream", "password": "right"})
        for auth in (None, {"username": "ptrstream", "password": "wrong"}):
            with pytest.raises(MQTTException, match=r"(?i)not authori"):
                publish(auth)
    finally:
        broker.kill()
        broker.wait()
