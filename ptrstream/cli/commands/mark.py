"""``ptrstream mark``."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ptrstream.cli.messages import say
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import ConfigError, Event

if TYPE_CHECKING:
    from ptrstream.config import Config

_LONGEST_S = 366 * 86_400
_LONGEST_NAME = 64
_CLOCKS_APART_S = 10.0


def mark(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="The daemon's TOML file.")],
    mode: Annotated[
        str | None, typer.Argument(metavar="MODE", help="zero, calibration, ambient, or an inlet's name.")
    ] = None,
    seconds: Annotated[
        float | None, typer.Option("--for", metavar="SECONDS", help="How long. Default: until --end.")
    ] = None,
    end: Annotated[bool, typer.Option("--end", help="End the mark that holds now.")] = False,
) -> None:
    """Tell the daemon by hand what is being sampled, from now on.

    A mark overrides the rules under [[modes]], and replaces the mark before it. It switches no valve.
    """
    from ptrstream.config import load_config
    from ptrstream.config.sections.modes import mode_name
    from ptrstream.store.database import connect, store_file

    if (end and seconds is not None) or not (end or mode is not None):
        raise ConfigError("give a MODE to set a mark, with --for if you like, or --end to end one")
    if seconds is not None and not 0 < seconds <= _LONGEST_S:
        raise ConfigError(f"--for: must be above 0 and at most {_LONGEST_S:,} seconds, not {seconds:g}")
    if mode is not None and not (mode.strip() and mode.isprintable() and len(mode) <= _LONGEST_NAME):
        raise ConfigError(f"MODE: must be a name of 1 to {_LONGEST_NAME} printable characters")
    config = load_config(config_path)
    # A store that is missing means a wrong config, and must not be made.
    connect(store_file(config.store.path), write=False).close()
    if mode is not None:
        declared = {rule.name.casefold(): rule.name for rule in config.modes}
        mode = declared.get(mode.strip().casefold()) or mode_name(mode.strip())
    if end or mode is None:
        _end(config, mode)
    else:
        _begin(config, mode, seconds)


def _begin(config: Config, mode: str, seconds: float | None) -> None:
    from ptrstream.store.log import Store
    from ptrstream.store.marks import Mark

    with Store(config.store.path) as store:
        start_ns = time.time_ns()
        end_ns = None if seconds is None else start_ns + round(seconds * 1e9)
        until = None if end_ns is None else iso_time(end_ns)
        message = f"marked as {mode} from {iso_time(start_ns)} until {until or 'the mark is ended'}"
        event = Event("mark", start_ns, message, {"mode": mode, "end": until})
        store.set_mark(Mark(start_ns, end_ns, mode), event)
    print(one_line(f"Spectra are {message}."))
    for doubt in _doubts(config, mode):
        say(f"Note: {doubt}")


def _end(config: Config, mode: str | None) -> None:
    from ptrstream.store import marks
    from ptrstream.store.log import Store

    with Store(config.store.path) as store:
        now_ns = time.time_ns()
        if mode is not None and (held := marks.at(store.connection, now_ns)) and held.mode != mode:
            raise ConfigError(f"the mark that holds is {held.mode!r}, not {mode!r}; it stays")
        ended = store.end_mark(Event("mark_ended", now_ns, "the manual mark is ended"))
    print(one_line(f"The mark {ended.mode} ends at {iso_time(now_ns)}.") if ended else "No mark holds.")


def _doubts(config: Config, mode: str) -> Iterator[str]:
    from ptrstream.config.sections.modes import AMBIENT, CALIBRATION, ZERO
    from ptrstream.status.pulse import current_pulse
    from ptrstream.status.report import span
    from ptrstream.store.database import StoreError

    if mode not in (AMBIENT, ZERO, CALIBRATION, *(rule.name for rule in config.modes)):
        yield f"{mode!r} only labels the spectra: it is not zero, calibration or a mode of the config"
    if mode == CALIBRATION and not config.standard.ppb:
        yield "the config has no [standard.ppb], so this gives no sensitivities"
    with contextlib.suppress(StoreError):
        pulse = current_pulse(config.store.path)
        if pulse is None:
            yield "no daemon is running; the mark applies when one reads the spectra of that time"
        elif pulse.lag_s is not None and abs(pulse.lag_s) > _CLOCKS_APART_S:
            yield (
                f"spectra arrive {span(abs(pulse.lag_s))} {'after' if pulse.lag_s > 0 else 'before'} their "
                "time stamps; if a clock or time zone is wrong, the mark falls on the wrong spectra"
            )
