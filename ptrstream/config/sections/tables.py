"""[tables]: what a table of count rates does not say of itself."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ptrstream.config.fields import Mz, Pairs, Section, between, fold_case

_Folded = BeforeValidator(fold_case)


class TablesConfig(Section):
    analyser: Annotated[Literal["quadrupole", "tof"] | None, _Folded] = None
    duty_cycle_mz: Mz | None = None
    dwell_s: Annotated[float, between(1e-4, 86_400, "seconds")] | None = None
    dwell_by_mz: Pairs = ()
    time_format: Annotated[Literal["unix", "igor", "excel", "matlab"] | None, _Folded] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _Folded] = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _only_a_tof_has_a_duty_cycle(self) -> Self:
        if self.duty_cycle_mz and self.analyser == "quadrupole":
            raise ValueError("a quadrupole has no duty cycle to correct; leave duty_cycle_mz out")
        return self
