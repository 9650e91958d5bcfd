"""[reactor], [reagent] and [transmission]: what turns count rates into mixing ratios."""

from typing import Annotated

from ptrstream.config.fields import Pairs, Section, SortedPairs, between, number_or_channel


class ReactorConfig(Section):
    """Gives the conditions in the drift tube. Without them there is no ppb from kinetics, and a message
    names the keys to set. `ptrstream inspect FILE` lists the channels of a file. See
    docs/methods/mixing-ratios.md."""

    length_cm: Annotated[float | str, number_or_channel(1, 50, "cm")] | None = None
    """The length of the drift tube. Default: inferred from the next four keys."""
    voltage_v: Annotated[float | str, number_or_channel(10, 5_000, "volts")] | None = None
    """The drift voltage. Default: the channel in the data."""
    pressure_mbar: Annotated[float | str, number_or_channel(0.1, 50, "mbar")] | None = None
    """The drift pressure. Default: the channel in the data."""
    temperature_c: Annotated[float | str, number_or_channel(-50, 250, "degrees Celsius")] | None = None
    """The drift temperature. Default: the channel in the data."""
    e_n_td: Annotated[float | str, number_or_channel(5, 500, "townsend")] | None = None
    """The reduced field E/N. Default: the channel in the data."""
    reduced_mobility: Annotated[float, between(0.5, 10, "cm2/(V s)")] = 2.8
    """The reduced mobility of the reagent ion. Unit: cm²/(V s)."""


class ReagentConfig(Section):
    """Says where the reagent ions are measured. See docs/guide/reagent-ions.md."""

    ions: Pairs = ()
    """Each isotopologue at which a reagent ion is measured, with the factor that gives the whole signal:
    `[[21.022, 487], [39.033, 243]]`. Values: list of `[m/z, factor]`. Default: the data file's setting,
    else 487 at m/z 21 and 243 at m/z 39."""


class TransmissionConfig(Section):
    """Gives the transmission of the mass analyser. See docs/methods/mixing-ratios.md."""

    points: SortedPairs = ()
    """The points of the curve, in any order: `[[21, 0.3], [79, 0.8], [181, 1.0]]`. Values: list of `[m/z,
    factor]`. Default: the data file's curve, else the square root of m/z."""
