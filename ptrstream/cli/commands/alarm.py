"""``ptrstream alarm``."""

from __future__ import annotations

import contextlib
import enum
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import ConfigError, Event, InputError

if TYPE_CHECKING:
    from ptrstream.config import Config

_DAEMON_WAIT_S = 10.0


class Action(enum.StrEnum):
    TEST = "test"
    LIST = "list"
    ACK = "ack"


def alarm(
    action: Annotated[Action, typer.Argument(metavar="test|list|ack", help="What to do.")],
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's TOML file.")],
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="For ack: ids, or all.")] = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="For ack. Default: your login.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="For list: one JSON array.")] = False,
) -> None:
    """Send a test alarm, list the alarms, or acknowledge them.

    The test exits with 1 unless every target has taken it.
    """
    from ptrstream.config import load_config

    if bool(ids) != (action == Action.ACK):
        raise ConfigError("ack needs ids from ptrstream alarm list, or the word all; test and list take none")
    if by is not None and action != Action.ACK:
        raise ConfigError("--by goes only with ack")
    if as_json and action != Action.LIST:
        raise ConfigError("--json goes only with list")
    config = load_config(config_path)
    if action == Action.TEST:
        _test(config, config_path)
    elif action == Action.ACK:
        _acknowledge(config, ids or [], by)
    elif as_json:
        print(json.dumps(_current(config)))
    else:
        print("\n".join(map(_line, _current(config))) or "No alarms.")


def _current(config: Config) -> list[dict[str, Any]]:
    from ptrstream.store import alarms
    from ptrstream.store.database import connect, naming_errors, store_file

    file = store_file(config.store.path)
    with naming_errors(file), contextlib.closing(connect(file, write=False)) as connection:
        return alarms.current(connection)


def _line(alarm: dict[str, Any]) -> str:
    head = f"{alarm['id']}  {alarm['time'][:19]}Z  {alarm['severity']:8}  {alarm['state']:12}"
    return f"{head}  {one_line(alarm['rule'])}: {one_line(alarm['message'])}{' (late)' * bool(alarm['late'])}"


def _acknowledge(config: Config, ids: list[str], by: str | None) -> None:
    import getpass

    from ptrstream.store.alarms import request_acknowledge

    if ids == ["all"]:
        ids = [alarm["id"] for alarm in _current(config) if alarm["acknowledged"] is None]
    with contextlib.suppress(OSError, KeyError, ImportError):
        by = by or getpass.getuser()
    unknown = [
        one for one in ids if not request_acknowledge(config.store.path, one, by or "the command line")
    ]
    print(f"Acknowledged: {len(ids) - len(unknown)}")
    if unknown:
        raise InputError(f"no alarm has the id {', '.join(unknown)[:200]}; see ptrstream alarm list")


def _test(config: Config, config_path: Path) -> None:
    import asyncio
    import secrets

    from ptrstream.config.sections.alarms import TEST_RULE
    from ptrstream.sinks.configured import deliver_pending, open_followers, sink_names
    from ptrstream.status.pulse import current_pulse
    from ptrstream.store import alarms
    from ptrstream.store.log import Store

    async def ignore(_: Event) -> None:
        """These followers never run."""

    if not (names := sink_names(config)):
        raise ConfigError(f"{config_path}: has no [[mqtt]], [[webhook]] or [[influxdb]] to send an alarm to")
    # A daemon may have secrets that this shell lacks.
    if not (running := current_pulse(config.store.path) is not None):
        open_followers(config, ignore)
    data = {"id": secrets.token_hex(6), "rule": TEST_RULE, "severity": "warning", "late": False}
    with Store(config.store.path) as store:
        for state, message in ((alarms.RAISED, "this is a test alarm"), (alarms.CLEARED, "the test is over")):
            more = {"settled": True} if state == alarms.CLEARED else {}
            store.add_event(Event(alarms.TYPE, time.time_ns(), message, data | {"state": state} | more))
        event_id = store.last_event_id()
    if running:
        answers = _daemons_answers(config, names, event_id)
    else:
        answers = [(answer.target, answer.ok, answer.text) for answer in asyncio.run(deliver_pending(config))]
    print(f"Test alarm {data['id']}, sent {'by the running daemon' if running else 'without a daemon'}:")
    for name, ok, text in answers:
        print(f"{'ok' if ok else 'FAILED':8}{one_line(name)}: {one_line(text)}")
    if not all(ok for _, ok, _ in answers):
        raise typer.Exit(1)


def _daemons_answers(config: Config, names: list[str], event_id: int) -> list[tuple[str, bool, str]]:
    """The daemon enters in the store what each target has taken, and reports what it has not."""
    from ptrstream.store.database import connect, naming_errors, store_file

    file, until_s = store_file(config.store.path), time.monotonic() + _DAEMON_WAIT_S
    taken = """SELECT sink FROM sink_heads AS head WHERE log = 'events' AND head_id >= :id AND NOT EXISTS (
                   SELECT 1 FROM sink_spans WHERE sink = head.sink AND log = 'events'
                   AND :id BETWEEN first_id AND last_id)"""
    reports = """SELECT json_extract(data, '$.sink'), type, message, id FROM events
                 WHERE type IN ('sink_down', 'sink_up', 'sink_refused') ORDER BY id DESC LIMIT 1000"""
    with naming_errors(file), contextlib.closing(connect(file, write=False)) as connection:
        while True:
            done = {row[0] for row in connection.execute(taken, {"id": event_id}).fetchall()}
            # Also after the last answer: the report of a refusal comes a moment after it.
            time.sleep(0.3)
            if done >= set(names) or time.monotonic() > until_s:
                break
        last = {row[0]: tuple(row[1:]) for row in reversed(connection.execute(reports).fetchall())}
    answers = []
    for name in names:
        kind, message, report_id = last.get(name, ("", "", 0))
        if (kind == "sink_refused" and report_id > event_id) or (kind == "sink_down" and name not in done):
            answers.append((name, False, message.removeprefix(f"{name} ")))
        elif name in done:
            answers.append((name, True, "took it"))
        else:
            answers.append((name, False, f"no answer within {_DAEMON_WAIT_S:g} s; the daemon keeps trying"))
    return answers
