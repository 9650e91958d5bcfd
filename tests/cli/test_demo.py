"""The demo's port, and its help from a second process."""

import re
import socket

import numba
import pytest

from ptrstream.cli.demo import precompile
from tests.cli.commands import call
from tests.support.servers import free_port, wait_for


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


def test_it_takes_another_port_if_the_usual_one_is_busy_and_says_which(capsys, monkeypatch, busy_port):
    monkeypatch.setattr("ptrstream.cli.demo.run._USUAL_PORT", busy_port)
    status, out, _ = call(capsys, "demo", "--seconds", "0")
    port = int(re.search(rf"Port {busy_port} is busy, so the page is on port (\d+)", out)[1])
    assert (status, port != busy_port) == (0, True)
    assert f"http://127.0.0.1:{port}/" in out


def test_it_takes_the_port_that_is_named(capsys):
    port = free_port()
    status, out, _ = call(capsys, "demo", "--seconds", "0", "--port", port)
    assert status == 0
    assert f"http://127.0.0.1:{port}/" in out
    assert "busy" not in out


def test_a_named_port_that_is_busy_is_an_error_of_one_line(capsys, busy_port):
    status, out, errors = call(capsys, "demo", "--port", busy_port)
    assert (status, out) == (2, "")
    assert errors == [f"ptrstream: port {busy_port} is busy; name another, or leave out --port"]


@pytest.mark.parametrize("port", ["0", "65536", "http"])
def test_a_port_that_cannot_exist_is_refused(capsys, port):
    status, _, (error,) = call(capsys, "demo", "--port", port)
    assert status == 2
    assert "--port" in error


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_the_second_process_starts_only_once_something_is_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    started = []
    child_process = precompile.ChildProcess

    def start(*arguments, **options):
        started.append(child_process(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(precompile, "ChildProcess", start)
    with precompile.compile_later_stages(tmp_path):
        assert started == []
        add = numba.njit(lambda x: x + 1)
        add(1), add(1.0)
        (child,) = started
        wait_for(lambda: child.has_ended, "the second process")
    assert "acetone" in (tmp_path / "values.csv").read_text(encoding="utf-8")
