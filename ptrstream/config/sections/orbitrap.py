"""[orbitrap]: how sparse spectra are averaged, denoised, calibrated and matched with the list."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ptrstream.config.fields import Section, between, fold_case


class OrbitrapConfig(Section):
    average_scans: Annotated[int, between(1, 1e6)] | None = None
    average_s: Annotated[float, between(0.01, 86_400, "s")] | None = None
    polarity: Annotated[Literal["positive", "negative"] | None, BeforeValidator(fold_case)] = None
    noise: Annotated[Literal["remove", "subtract", "keep"], BeforeValidator(fold_case)] = "remove"
    noise_percentile: Annotated[float, between(5, 100, "percent")] = 70.0
    tolerance_ppm: Annotated[float, between(0.1, 50, "ppm")] = 2.0
    lock_search_ppm: Annotated[float, between(0.5, 100, "ppm")] = 10.0
    calibration_degree: Annotated[int, between(0, 4)] = 2
    resolution_at_200: Annotated[float, between(1000, 2e6)] | None = None

    @model_validator(mode="after")
    def _averages_one_way(self) -> Self:
        if self.average_scans is not None and self.average_s is not None:
            raise ValueError("give average_scans or average_s, not both")
        return self
