"""[export]: what an archive must know of its data, and the categories that rows are sorted into."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import Section, Text, between, fold_case
from ptrstream.config.sections.modes import ConditionConfig, mode_name


def _part_of_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9.-]{1,45}", text):
        raise ValueError("is part of a file's name: up to 45 letters, digits and hyphens, and no underscore")
    return text


def _revision(text: str) -> str:
    if not (match := re.fullmatch(r"R?([0-9]{1,2}|[A-Z])", text.upper())):
        raise ValueError("must be RA, RB... for field data, or R0, R1... for later ones")
    return f"R{match[1]}"


def _one_or_many(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class CategoryConfig(ConditionConfig):
    name: Text
    mode: Annotated[Text, AfterValidator(mode_name)] | None = None
    all: tuple[ConditionConfig, ...] = Field(default=(), max_length=32)
    ion_unit: Annotated[Literal["cps", "ppb"], BeforeValidator(fold_case)] = "cps"
    steps_s: Annotated[
        tuple[Annotated[float, between(0.1, 86_400, "seconds")], ...], BeforeValidator(_one_or_many)
    ] = Field(default=(), max_length=100)

    @property
    def conditions(self) -> tuple[ConditionConfig, ...]:
        return tuple(condition for condition in (self, *self.all) if not condition.is_empty)

    @model_validator(mode="after")
    def _steps_have_a_start(self) -> Self:
        if self.steps_s and self.mode is None:
            raise ValueError("steps_s counts from the start of a mode: name it with `mode`")
        return self


class ExportConfig(Section):
    pi_name: Text | None = None
    pi_contact: Text | None = None
    organization: Text | None = None
    mission: Text | None = None
    project_info: Text | None = None
    platform: Text | None = None
    location: Text | None = None
    instrument_info: Text | None = None
    uncertainty: Text | None = None
    associated_data: Text | None = None
    dm_contact: Text | None = None
    stipulations: Text | None = None
    comments: Text | None = None
    data_id: Annotated[Text, AfterValidator(_part_of_name)] | None = None
    location_id: Annotated[Text, AfterValidator(_part_of_name)] | None = None
    revision: Annotated[Text, AfterValidator(_revision)] | None = None
    revision_notes: dict[Annotated[Text, AfterValidator(_revision)], Text] = Field(default_factory=dict)
    least_spectra: Annotated[int, between(1, 1_000)] = 1
    categories: Annotated[tuple[CategoryConfig, ...], BeforeValidator(_one_or_many)] = Field(
        default=(), max_length=100
    )

    @field_validator("categories")
    @classmethod
    def _all_can_apply(cls, categories: tuple[CategoryConfig, ...]) -> tuple[CategoryConfig, ...]:
        for place, category in enumerate(categories):
            for earlier in categories[:place]:
                if not earlier.conditions and earlier.mode in (None, category.mode):
                    raise ValueError(
                        f"{category.name!r} can never apply: {earlier.name!r} before it has no condition"
                    )
        return categories
