"""[export]: the metadata for archives, and the categories that rows are sorted into."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import Section, Text, between, fold_case, one_or_many
from ptrstream.config.sections.modes import ConditionConfig, mode_name


def _part_of_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9.-]{1,45}", text):
        raise ValueError("is part of a file's name: up to 45 letters, digits and hyphens, and no underscore")
    return text


def _revision(text: str) -> str:
    if not (match := re.fullmatch(r"R?([0-9]{1,2}|[A-Z])", text.upper())):
        raise ValueError("must be RA, RB... for field data, or R0, R1... for later ones")
    return f"R{match[1]}"


class CategoryConfig(ConditionConfig):
    """Each entry is a category of spectra. The first entry that holds applies. An entry with no test and
    no schedule always holds."""

    name: Text
    """The name of the category. Several entries may share one."""
    mode: Annotated[Text, AfterValidator(mode_name)] | None = None
    """The category holds only within this mode. Default: any mode."""
    all: tuple[ConditionConfig, ...] = Field(default=(), max_length=32)
    """Further tests that must hold too. Each has the keys from `channel` to `duration_s`. Values: list of
    tests."""
    ion_unit: Annotated[Literal["cps", "ppb"], BeforeValidator(fold_case)] = "cps"
    """The unit in which this category tests ions."""
    steps_s: Annotated[
        tuple[Annotated[float, between(0.1, 86_400, "seconds")], ...], BeforeValidator(one_or_many)
    ] = Field(default=(), max_length=100)
    """The lengths of steps 1, 2 and so on. They count from the switch to `mode`, which may lie before
    `--start`. There is no step after the last one, or if the switch fell in a gap of over a minute."""

    @property
    def conditions(self) -> tuple[ConditionConfig, ...]:
        """All tests that must hold: the entry's own, and those in `all`."""
        return tuple(condition for condition in (self, *self.all) if not condition.is_empty)

    @model_validator(mode="after")
    def _steps_have_a_start(self) -> Self:
        if self.steps_s and self.mode is None:
            raise ValueError("steps_s counts from the start of a mode: name it with `mode`")
        return self


class ExportConfig(Section):
    """Gives the metadata of exported files, and the categories of rows. A key that is not set is `N/A` in
    ICARTT and absent from netCDF. See docs/guide/export.md."""

    pi_name: Text | None = None
    """The principal investigator, as "Last name, first name". ICARTT needs it, for line 2. In netCDF it is
    `creator_name`."""
    pi_contact: Text | None = None
    """How to reach the principal investigator. It is `PI_CONTACT_INFO` in ICARTT, and `contact` in netCDF."""
    organization: Text | None = None
    """The organisation. ICARTT needs it, for line 3. In netCDF it is `institution`."""
    mission: Text | None = None
    """The campaign. ICARTT needs it, for line 5. In netCDF it is `project`."""
    project_info: Text | None = None
    """About the project. It is `PROJECT_INFO` in ICARTT, and `project_info` in netCDF."""
    platform: Text | None = None
    """What carried the instrument. It is `PLATFORM` in ICARTT, and `platform` in netCDF."""
    location: Text | None = None
    """Where the data were measured. It is `LOCATION` in ICARTT, and `location` in netCDF."""
    instrument_info: Text | None = None
    """About the instrument. It is `INSTRUMENT_INFO` in ICARTT, and `instrument_info` in netCDF."""
    uncertainty: Text | None = None
    """About the uncertainty. It is `UNCERTAINTY` in ICARTT, and `uncertainty` in netCDF. Default: in
    ICARTT, a text that points to the errors and accuracies in the file."""
    associated_data: Text | None = None
    """Related data. It is `ASSOCIATED_DATA` in ICARTT, and `references` in netCDF."""
    dm_contact: Text | None = None
    """How to reach the data manager. It is `DM_CONTACT_INFO` in ICARTT, and `data_manager` in netCDF."""
    stipulations: Text | None = None
    """The terms of use. It is `STIPULATIONS_ON_USE` in ICARTT, and `license` in netCDF."""
    comments: Text | None = None
    """Any other remarks. It is `OTHER_COMMENTS` in ICARTT, and `comment` in netCDF."""
    data_id: Annotated[Text, AfterValidator(_part_of_name)] | None = None
    """A part of the names of ICARTT files, without underscores. It is needed to export to a folder."""
    location_id: Annotated[Text, AfterValidator(_part_of_name)] | None = None
    """Another part of those names, with the same rules as `data_id`."""
    revision: Annotated[Text, AfterValidator(_revision)] | None = None
    """`RA`, `RB` and so on for field data; `R0`, `R1` and so on for later data. ICARTT needs it, for
    `REVISION`. In netCDF it is `product_version`."""
    revision_notes: dict[Annotated[Text, AfterValidator(_revision)], Text] = Field(default_factory=dict)
    """A note on each revision, as in `{ RA = "Field data", R0 = "Final zeros" }`. The notes follow
    `REVISION` in ICARTT, and are `revision_notes` in netCDF."""
    least_spectra: Annotated[int, between(1, 1_000)] = 1
    """If fewer spectra than this lie between two of one category, they are taken for noise, and join that
    category."""
    categories: Annotated[tuple[CategoryConfig, ...], BeforeValidator(one_or_many)] = Field(
        default=(), max_length=100
    )
    """The categories. In netCDF their rules are the attribute `category_rules`."""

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
