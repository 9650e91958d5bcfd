"""[store]: the local log of results, and how much of it is kept."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ptrstream.config.fields import Location, Section, between


class StoreConfig(Section):
    path: Location = Field(default=Path("store"), validate_default=True)
    max_age_days: Annotated[float, between(0.0001, 36_500, "days")] | None = None
    max_size_gb: Annotated[float, between(0.001, 100_000, "GB")] | None = None
    drop_unsent: bool = False

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.drop_unsent and self.max_age_days is None and self.max_size_gb is None:
            raise ValueError("drop_unsent has no effect without max_age_days or max_size_gb")
        return self
