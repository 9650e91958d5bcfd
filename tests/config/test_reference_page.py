"""docs/reference/configuration.md against the models that it is made from."""

import re
import runpy
from pathlib import Path

import pytest

from ptrstream.config import Config
from ptrstream.config.explain import models_of
from ptrstream.config.fields import Section

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_config_reference.py"))
PAGE = SCRIPT["PAGE"].read_text(encoding="utf-8")


def section_text(name):
    """Return the text under the heading of a section, with its subsections."""
    return re.search(rf"^## `\[+{name}\]+`\n(.*?)(?=^## |\Z)", PAGE, re.MULTILINE | re.DOTALL)[1]


def test_the_page_is_up_to_date():
    assert SCRIPT["make_page"]() == PAGE, "run `make docs`"


@pytest.mark.parametrize("section", Config.model_fields)
def test_the_page_explains_every_key_and_no_other(section):
    models = models_of(Config.model_fields[section])
    meanings = re.findall(r"^\| `(\w+)` \|.*\| (.*) \|$", section_text(section), re.MULTILINE)
    if section != "chemistries":  # The sections within it are described where they stand alone.
        fields = [field for model in models for field in model.model_fields.values()]
        models += [inner for field in fields for inner in models_of(field)]
    assert {key for key, _ in meanings} == {key for model in models for key in model.model_fields}
    assert all(meaning.endswith((".", ".)")) for _, meaning in meanings)
    assert re.search(r"\]\(\.\./\w+/[\w-]+\.md\)", section_text(section))


def test_a_key_without_a_docstring_is_an_error():
    class Sonic(Section):
        height_m: float = 3.0
        """The height above the ground."""
        rate_hz: float = 10.0

    assert SCRIPT["key_docstring"](Sonic, "height_m") == "The height above the ground."
    with pytest.raises(ValueError, match=r"Sonic\.rate_hz needs a docstring"):
        SCRIPT["key_docstring"](Sonic, "rate_hz")


@pytest.mark.parametrize(
    ("section", "row"),
    [
        ("source", "| `poll_s` | `0.1` | 0.001 to 600 | s | The time"),
        ("source", "| `path` | required | path |  | The folder"),
        (
            "reactor",
            "| `pressure_mbar` | the channel in the data | 0.1 to 50, or a channel | mbar |",
        ),
        ("instrument", '| `preset` | `"ionicon"` | `"ionicon"`, `"vocus"` |'),
        ("alarms", "| `e_n_td` | `[40, 250]` |"),
    ],
)
def test_defaults_ranges_and_units_come_from_the_models(section, row):
    assert row in section_text(section)
