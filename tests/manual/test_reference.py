"""The manual's tables against the code."""

import os.path
import re
import tomllib
import typing

import pydantic
import pytest

import ptrstream
from ptrstream import Config, Flag
from ptrstream.cli import _COMMANDS
from ptrstream.config.sections.alarms import SEVERITIES
from ptrstream.store.log import Store
from tests.cli.commands import call
from tests.manual.pages import PAGES, ROOT, prose, quoted, rows, sections

BROKER = "mqtt#brokers-keys-of-source-outside-and-mqtt"
REFERENCE = {
    "instrument": ["configuration#instrument"],
    "source": ["configuration#source", "forward#source-over-zmq", BROKER, "mqtt#source-with-kind--ionicon"],
    "peaks": ["configuration#peaks"],
    "mass_axis": ["configuration#mass_axis"],
    "reactor": ["configuration#reactor"],
    "reagent": ["configuration#reagent"],
    "transmission": ["configuration#transmission"],
    "orbitrap": ["orbitrap#orbitrap"],
    "modes": ["calibration#modes"],
    "normalisation": ["calibration#normalisation"],
    "humidity": ["calibration#humidity"],
    "background": ["calibration#background"],
    "standard": ["calibration#standard"],
    "sensitivity": ["sensitivities#sensitivity"],
    "compounds": ["sensitivities#compounds"],
    "chemistries": ["reagent-ions#chemistries"],
    "plumes": ["plumes#plumes"],
    "unlisted": ["unlisted#unlisted"],
    "alarms": ["alarms#alarms"],
    "alarms.level": ["alarms#level-rules"],
    "alarms.average": ["alarms#average-rules"],
    "tables": ["tables#tables"],
    "outside": [BROKER, "mqtt#outside"],
    "store": ["unattended#store"],
    "web": ["operating#web"],
    "influxdb": ["influxdb#influxdb"],
    "mqtt": [BROKER, "notifications#mqtt"],
    "webhook": ["notifications#webhook"],
    "finalize": ["finalize#finalize"],
    "finalize.exclude": ["finalize#finalizeexclude"],
    "finalize.standards": ["finalize#finalizestandards"],
    "export": ["export#export"],
    "export.categories": ["export#the-keys-of-a-category"],
}


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for part in typing.get_args(annotation):
        yield from models_in(part)


def fields_of(section):
    """By key. `[source]` has a model for each kind."""
    models = [Config]
    for name in section.split("."):
        models = [found for model in models for found in models_in(model.model_fields[name].annotation)]
    fields = {}
    for model in models:
        for key, field in model.model_fields.items():
            fields.setdefault(key, []).append(field)
    return fields


def documented(section):
    """Each key with the text of its default, if it has a row to itself."""
    for place in REFERENCE[section]:
        page, anchor = place.split("#")
        for row in rows(sections(f"docs/{page}.md")[anchor]):
            keys = quoted(row.get("key") or row.get("in each entry", ""))
            yield from ((key, row.get("default") if len(keys) == 1 else None) for key in keys)


def test_every_section_has_a_reference():
    assert {section for section in REFERENCE if "." not in section} == set(Config.model_fields)
    assert [
        name for name in Config.model_fields if f"[{name}]" not in PAGES["docs/reference/configuration.md"]
    ] == []


@pytest.mark.parametrize("section", REFERENCE)
def test_keys_and_defaults_are_those_of_the_models(section):
    fields = fields_of(section)
    assert {key for key, _ in documented(section)} == set(fields)
    for key, text in documented(section):
        if text is None or key == "kind":
            continue
        field = fields[key][0]
        assert field.is_required() or text != "required" or key == "peaks", key
        if field.is_required():
            assert text.startswith("required"), key
        elif isinstance(field.default, str | bool | int | float):
            value = (quoted(text) or [text.replace(",", "")])[0]
            stated = (
                value
                if value.isalpha() and isinstance(field.default, str)
                else tomllib.loads(f"v={value}")["v"]
            )
            assert stated == field.default, key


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
    page = sections("docs/reference/outputs.md")
    assert {name.partition("(")[0] for name in first_column(page["python"], "name")} == set(ptrstream.__all__)
    with Store(tmp_path) as store:
        tables = store.connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        assert first_column(page["the-store"], "table") == {name for (name,) in tables} - {"sqlite_sequence"}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    assert page == "README.md" or f"({page})" in PAGES["README.md"]
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        path = ROOT / page if not file else ROOT / os.path.normpath((ROOT / page).parent / file)
        assert path.exists(), file
        assert not anchor or anchor in sections(path.relative_to(ROOT).as_posix()), f"{file}#{anchor}"
