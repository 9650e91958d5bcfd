"""The command ``ptrstream alarm``."""

import contextlib
import enum
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import ConfigError, InputError

if TYPE_CHECKING:
    from ptrstream.config import Config


class AlarmSubcommand(enum.StrEnum):
    """The first argument of the command."""

    TEST = "test"
    LIST = "list"
    ACK = "ack"


def alarm(
    action: Annotated[AlarmSubcommand, typer.Argument(metavar="test|list|ack", help="What to do.")],
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's TOML file.")],
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="For ack: ids, or all.")] = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="For ack. Default: your login.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="For list: one JSON array.")] = False,
) -> None:
    """Send a test alarm, list the alarms, or acknowledge them.

    The test exits with 1 unless every target has taken it.
    """
    from ptrstream.actions import list_alarms
    from ptrstream.config import load_config

    if bool(ids) != (action == AlarmSubcommand.ACK):
        raise ConfigError("ack needs ids from ptrstream alarm list, or the word all; test and list take none")
    if by is not None and action != AlarmSubcommand.ACK:
        raise ConfigError("--by goes only with ack")
    if as_json and action != AlarmSubcommand.LIST:
        raise ConfigError("--json goes only with list")
    config = load_config(config_path)
    if action == AlarmSubcommand.TEST:
        _test(config, config_path)
    elif action == AlarmSubcommand.ACK:
        _acknowledge(config, ids or [], by)
    elif as_json:
        print(json.dumps(list_alarms(config)))
    else:
        print("\n".join(map(_line, list_alarms(config))) or "No alarms.")


def _line(alarm: dict[str, Any]) -> str:
    head = f"{alarm['id']}  {alarm['time'][:19]}Z  {alarm['severity']:8}  {alarm['state']:12}"
    return f"{head}  {one_line(alarm['rule'])}: {one_line(alarm['message'])}{' (late)' * bool(alarm['late'])}"


def _acknowledge(config: Config, ids: list[str], by: str | None) -> None:
    import getpass

    from ptrstream.actions import UnknownAlarm, acknowledge_alarm, unacknowledged_alarm_ids

    if ids == ["all"]:
        ids = unacknowledged_alarm_ids(config)
    with contextlib.suppress(OSError, KeyError, ImportError):
        by = by or getpass.getuser()
    unknown = []
    for alarm_id in ids:
        try:
            acknowledge_alarm(config, alarm_id, by or "the command line")
        except UnknownAlarm:
            unknown.append(alarm_id)
    print(f"Acknowledged: {len(ids) - len(unknown)}")
    if unknown:
        raise InputError(f"no alarm has the id {', '.join(unknown)[:200]}; see ptrstream alarm list")


def _test(config: Config, config_path: Path) -> None:
    from ptrstream.actions import NoSinks, send_test_alarm

    try:
        test = send_test_alarm(config)
    except NoSinks as error:
        raise ConfigError(f"{config_path}: {error}") from None
    sender = "by the running daemon" if test.sent_by_daemon else "without a daemon"
    print(f"Test alarm {test.alarm_id}, sent {sender}:")
    for answer in test.answers:
        print(f"{'ok' if answer.ok else 'FAILED':8}{one_line(answer.target)}: {one_line(answer.text)}")
    if not all(answer.ok for answer in test.answers):
        raise typer.Exit(1)
