from typing import Annotated

import pytest
from pydantic import BaseModel

from ptrstream.config import Config
from ptrstream.config.affects import Affects, declared_effects, sections_affecting, settings_differ
from ptrstream.config.recorded import method_settings, recorded_settings
from ptrstream.config.sections.chemistries import ChemistryConfig

METHOD = {
    *("instrument", "mass_axis", "orbitrap", "reactor", "reagent", "transmission", "modes"),
    *("normalisation", "humidity", "background", "standard", "sensitivity", "compounds"),
}


@pytest.mark.parametrize("annotation", [int, Annotated[int, Affects(0)]])
def test_a_section_must_declare_what_it_affects(annotation):
    class Forgetful(BaseModel):
        flux: annotation = 0

    with pytest.raises(TypeError, match=r"\[flux\] must declare"):
        declared_effects(Forgetful)


def test_only_sections_of_the_part_count_as_a_change():
    renamed = Config.model_validate({"instrument": {"name": "van"}})
    assert settings_differ(Config(), renamed, Affects.SINKS)
    assert not settings_differ(Config(), renamed, Affects.WEB | Affects.OUTSIDE)


def test_the_recorded_settings_hold_no_label_path_or_server():
    config = Config.model_validate(
        {
            "peaks": {"list": "peaks.csv"},
            "plumes": {"tracers": "tracers.csv"},
            "chemistries": {"name": "NO+", "peaks": {"list": "no.csv"}},
        }
    )
    recorded = recorded_settings(config)
    assert set(method_settings(config)) == METHOD
    assert set(recorded) == METHOD | {"chemistries", "plumes", "unlisted"}
    assert "name" not in recorded["instrument"]
    assert ".csv" not in str(recorded)


def test_what_is_part_of_the_method_also_renews_the_engine():
    assert (
        sections_affecting(Config(), Affects.METHOD).keys()
        <= sections_affecting(Config(), Affects.ENGINE).keys()
    )


def test_a_chemistry_has_its_own_copy_of_each_section_that_it_does_not_inherit():
    assert (
        sections_affecting(Config(), Affects.MAIN_REAGENT_ONLY).keys() <= ChemistryConfig.model_fields.keys()
    )
