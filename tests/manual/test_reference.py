"""The manual's tables against the code. The config keys are checked in tests/config."""

import os.path
import re

import pytest

import ptrstream
from ptrstream import Flag
from ptrstream.cli import _COMMANDS
from ptrstream.config.sections.alarms import SEVERITIES
from ptrstream.store.writer import Store
from tests.cli.commands import call
from tests.manual.pages import PAGES, ROOT, prose, quoted, rows, sections


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_option_is_described(capsys, command):
    about = [text for text in PAGES.values() if re.search(f"ptrstream {command}|`{command}`", text)]
    status, out, _ = call(capsys, command, "--help")
    options = set(re.findall(r"--[a-z-]+", out)) - {"--help"}
    assert status == 0
    assert [option for option in options if not any(option in text for text in about)] == []


def first_column(text, heading):
    return {name for row in rows(text) for name in quoted(row.get(heading, ""))}


def test_every_flag_and_alarm_is_explained():
    assert first_column(PAGES["docs/reference/flags.md"], "flag") == {flag.text for flag in Flag}
    assert first_column(PAGES["docs/guide/alarms.md"], "rule") == set(SEVERITIES)


def test_the_public_names_and_the_tables_of_the_store_are_those_described(tmp_path):
    page, python = sections("docs/reference/outputs.md"), PAGES["docs/reference/python.md"]
    assert {name.partition("(")[0] for name in first_column(python, "name")} == set(ptrstream.__all__)
    with Store(tmp_path) as store:
        tables = store.connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        assert first_column(page["the-store"], "table") == {name for (name,) in tables} - {"sqlite_sequence"}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    assert page.endswith("README.md") or f"({page.removeprefix('docs/')})" in PAGES["docs/README.md"]
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        path = ROOT / page if not file else ROOT / os.path.normpath((ROOT / page).parent / file)
        assert path.exists(), file
        assert not anchor or anchor in sections(path.relative_to(ROOT).as_posix()), f"{file}#{anchor}"
