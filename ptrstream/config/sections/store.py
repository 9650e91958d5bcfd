"""[store]: the local log of results, and how much of it is kept."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ptrstream.config.fields import Location, Section, between


class StoreConfig(Section):
    """Says where results are kept, and for how long. See docs/guide/unattended.md."""

    path: Location = Field(default=Path("store"), validate_default=True)
    """The folder of the store. It must be on a local disk. A change takes effect only at the next start."""
    max_age_days: Annotated[float, between(0.0001, 36_500, "days")] | None = None
    """Results that are older than this are deleted. Default: no limit."""
    max_size_gb: Annotated[float, between(0.001, 100_000, "GB")] | None = None
    """While the data take more space than this, the results that were stored first are deleted. Allow 50
    MB more for the other files. Default: no limit."""
    drop_unsent: bool = False
    """Keep to the limits even if that deletes results that a sink has not yet taken."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.drop_unsent and self.max_age_days is None and self.max_size_gb is None:
            raise ValueError("drop_unsent has no effect without max_age_days or max_size_gb")
        return self
