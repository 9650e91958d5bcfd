"""The columns of a result: one for each listed ion, then one for each compound that is made of several."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.chem.compounds import MUCH_FRAGMENTED, built_in_peaks, rate_constant
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import monoisotopic_fraction
from ptrstream.config import Config
from ptrstream.config.sections.calibration import CompoundConfig
from ptrstream.config.sections.chemistries import reagent_ion
from ptrstream.model import Basis, FlagBits, Floats, InputError, Ion, Peak, Singles
from ptrstream.quantify.sensitivity.collision_rate import collision_rate
from ptrstream.quantify.sensitivity.fragments import ProductIons
from ptrstream.quantify.transmission import transmission

ASSUMED_K = 2.0
"""The rate constant, in 1e-9 cm3/s, of a compound for which none is known."""

# Benzene and toluene hardly react with the water cluster (Taipale 2008, Sect. 2.4.1).
_NO_CLUSTER = ("C6H7+", "C7H9+")
_HYDRONIUM_MASS = 19.02
_PROTON_MASS = 1.007
# A listed peak without a formula is taken for an ion within this distance.
_SAME_MZ = 0.002
_COMPOUND_KEYS = ("k", "polarizability_a3", "dipole_d", "fraction", "cluster_weight", "sensitivity")


class ResultColumns:
    """The columns and their constants, for one basis. Arrays have the shape (columns,), but for ``term_*``.

    A compound is a sum of terms. Each term is a listed ion times a factor, which is negative for an
    interference that is subtracted.

    Args:
        field: The E/N in Td and the temperature in degrees C for which rate constants are estimated.
        like_vendor: Use the list as it is, without compounds, isotopic abundances or built-in rate constants.
    """

    def __init__(
        self,
        config: Config,
        basis: Basis,
        field: tuple[float, float] | None,
        like_vendor: bool,
        notices: Notices,
    ) -> None:
        self.points = config.transmission.points or basis.transmission
        """The (m/z, transmission) points that are known before any calibration."""
        self.listed = len(basis.peaks)
        """The number of listed ions. They are the first columns."""
        self.counted = basis.counted
        self.hydronium = basis.counted and any(reagent_ion(r.mz) == "H3O+" for r in basis.reagents[:1])
        self.has_cluster = self.hydronium and [round(r.mz) for r in basis.reagents[1:]] in ([37], [39])
        """Whether the reagent ions are H3O+ and its first water cluster."""
        self.reagent_mz = basis.reagents[0].mz if basis.reagents else np.nan
        self._peaks = list(basis.peaks)
        self.products: dict[int, ProductIons] = {}
        """By column, for the compounds whose fragments are given."""
        self._index_names(basis.peaks)
        self.humidity_curves: dict[int, tuple[tuple[float, float], ...]] = {}
        terms: dict[int, list[tuple[int, float]]] = {}
        # A file's own table that has the same default k for every ion does not really know any.
        k_is_placeholder = basis.own_table and all(peak.k == ASSUMED_K for peak in basis.peaks)
        k_given: set[int] = set()
        for compound in () if like_vendor else config.compounds:
            if (column := self._add_compound(compound, terms, notices)) is not None and compound.k:
                k_given.add(column)
        self._index_names(self._peaks)
        self.terms = terms
        """For each column that is more than its own ion: (listed ion, factor), the main ion first."""
        self.mz = np.array([peak.mz for peak in self._peaks])
        self.needs_field = basis.counted and any(peak.polarizability_a3 for peak in self._peaks)
        self.summed = np.zeros(self.mz.size, np.bool_)
        self.summed[[c for c, parts in terms.items() if sum(factor > 0 for _, factor in parts) > 1]] = True
        self.ions = tuple(
            _make_ion(
                peak,
                own_transmission,
                self._rate_constant(
                    column, k_is_placeholder and column not in k_given, field, config, like_vendor
                ),
                like_vendor,
            )
            for column, (peak, own_transmission) in enumerate(
                zip(self._peaks, transmission(self.points, self.mz).tolist(), strict=True)
            )
        )
        self.fraction_given = np.array([peak.fraction is not None for peak in self._peaks], np.bool_)
        self.k, self.fraction = (
            np.array([getattr(ion, name) for ion in self.ions], np.float64) for name in ("k", "fraction")
        )
        self.k_assumed = np.array([ion.k_source == "assumed" for ion in self.ions], np.bool_)
        self.yields = np.array(
            [ion.transmission * ion.isotope_fraction / ion.multiplier for ion in self.ions], np.float64
        )
        """The share of the ions made that is counted, as far as it is known before any calibration."""
        flat = [(column, *term) for column, parts in terms.items() for term in parts]
        self._combined = np.array(list(terms), np.int64)
        self.term_column, self.term_ion = (np.array([term[k] for term in flat], np.int64) for k in (0, 1))
        self._first_terms = np.flatnonzero(np.diff(self.term_column, prepend=-1))
        self.term_factor = np.array([term[2] for term in flat], np.float64)
        """With `term_column` and `term_ion`, this is `terms` as flat arrays of the shape (terms,)."""

    def _index_names(self, peaks: Iterable[Peak]) -> None:
        self._names: dict[str, int] = {}
        self._formulas: dict[str | None, int] = {}
        for index, peak in enumerate(peaks):
            self._names[peak.name] = index
            self._names.setdefault(peak.name.casefold(), index)
            self._formulas.setdefault(peak.ion, index)

    def index_of(self, name: str) -> int | None:
        """Return the column with that name, else with that formula, else of the built-in ion of that name."""
        index = self._names.get(name, self._names.get(name.casefold()))
        if index is not None:
            return index
        try:
            ion = parse_ion(_formula(name))
        except InputError:
            return None
        unnamed = (
            k for k, peak in enumerate(self._peaks) if not peak.ion and abs(peak.mz - ion.mz) < _SAME_MZ
        )
        return self._formulas.get(ion.text, next(unnamed, None))

    def find(self, name: str, key: str, notices: Notices) -> int | None:
        """Do as `index_of`, and add a notice if there is no such column. `key` is the setting."""
        index = self.index_of(name)
        if index is None:
            notices.add([f"{key} names {name!r}, which is not in the peak list"])
        return index

    def find_ion(self, name: str, key: str, notices: Notices) -> int | None:
        """Do as `find`, but accept only a listed ion."""
        index = self.find(name, key, notices)
        if index is not None and index >= self.listed:
            notices.add([f"{key} names {name!r}, which is a compound and not a listed ion"])
            return None
        return index

    def _add_compound(
        self, compound: CompoundConfig, terms: dict[int, list[tuple[int, float]]], notices: Notices
    ) -> int | None:
        """Add an entry of ``[[compounds]]``, as a new column or to an ion's own. Return the column."""
        key = f"the compound {compound.name!r}"
        wanted = [(name, 1.0) for name in compound.ions or (compound.name,)]
        wanted += [(name, -multiple) for name, multiple in compound.subtract.items()]
        found = [(self.find_ion(name, key, notices), factor) for name, factor in wanted]
        parts = [(index, factor) for index, factor in found if index is not None]
        fragments = [self._fragment(name, key, notices) for name in compound.fragments]
        column = self._names.get(compound.name.casefold()) if compound.ions else found[0][0]
        if len(parts) < len(found) or None in fragments:
            # Without one of its terms the value would be wrong and look right, so it is left empty.
            if column is not None:
                terms[column] = [(column, np.nan)]
            return None
        # An ion named twice, as by name and by formula, is still one ion.
        parts = list(dict.fromkeys(parts))
        if column is None:
            column = self._names[compound.name.casefold()] = len(self._peaks)
            self._peaks.append(dataclasses.replace(self._peaks[parts[0][0]], name=compound.name))
        elif parts[0][0] != column:
            parts.sort(key=lambda part: part[0] != column or part[1] < 0)
        given = {name: value for name in _COMPOUND_KEYS if (value := getattr(compound, name)) is not None}
        if sum(factor > 0 for _, factor in parts) > 1:
            # What the list says to make up for the fragments would count them twice.
            given = {"fraction": None, "sensitivity": None, "multiplier": 1.0} | given
        if fragments:
            own = self._peaks[column]
            mz, abundances = np.array([(own.mz, _abundance(own.ion)), *filter(None, fragments)]).T
            products = self.products[column] = ProductIons(
                mz, np.array([1.0, *compound.fragments.values()]), abundances
            )
            given |= {"fraction": products.fraction(transmission(self.points, mz)), "multiplier": 1.0}
        if compound.polarizability_a3 and not compound.k:
            given["k"] = None
        self._peaks[column] = dataclasses.replace(self._peaks[column], **given)
        if parts != [(column, 1.0)]:
            terms[column] = parts
        if compound.humidity:
            self.humidity_curves[column] = compound.humidity
        return column

    def _fragment(self, name: str, key: str, notices: Notices) -> tuple[float, float] | None:
        """Return the m/z and the isotopic abundance of a fragment, which need not be listed."""
        if (index := self.index_of(name)) is not None:
            return self._peaks[index].mz, _abundance(self._peaks[index].ion)
        if name.replace(".", "", 1).isdecimal() and 1.0 <= float(name) < 1e5:
            return float(name), 1.0
        try:
            ion = parse_ion(_formula(name))
        except InputError:
            notices.add([f"{key} has the fragment {name!r}, which is no listed name, formula or m/z"])
            return None
        return ion.mz, _abundance(ion.text)

    def _rate_constant(
        self,
        column: int,
        k_is_placeholder: bool,
        field: tuple[float, float] | None,
        config: Config,
        like_vendor: bool,
    ) -> tuple[float, str]:
        """Return a column's k in 1e-9 cm3/s, and where it comes from."""
        peak = self._peaks[column]
        if peak.k is not None and (like_vendor or not k_is_placeholder):
            return peak.k, "assumed" if k_is_placeholder else "list"
        if self.hydronium and not like_vendor:
            if peak.polarizability_a3 and peak.dipole_d is not None and field:
                masses = (_HYDRONIUM_MASS, peak.mz - _PROTON_MASS)
                mobility = config.reactor.reduced_mobility
                return collision_rate(
                    peak.polarizability_a3, peak.dipole_d, masses, *field, mobility
                ), "estimated"
            # With a true k and no word on its fragments, the value would be far too low and unflagged.
            too_low = peak.ion in MUCH_FRAGMENTED and not (
                self.summed[column] or peak.fraction or peak.multiplier != 1.0
            )
            if peak.k is None and peak.ion and not too_low and (known := rate_constant(peak.ion)):
                return known
        return ASSUMED_K, "assumed"

    def combine(self, values: Singles | Floats, factors: Floats) -> Floats:
        """Return each column's signal, shape (..., columns), from those of the listed ions.

        Args:
            values: Shape (listed ions,) for one spectrum, or (spectra, listed ions).
            factors: The factor of each term: `term_factor`, or a form of it corrected for transmission.
        """
        columns = np.zeros((*values.shape[:-1], self.mz.size))
        columns[..., : self.listed] = values
        if factors.size:
            terms = values[..., self.term_ion] * factors
            columns[..., self._combined] = np.add.reduceat(terms, self._first_terms, axis=-1)
        return columns

    def combine_errors(self, errors: Singles | Floats, factors: Floats) -> Floats:
        """Do as `combine` for independent errors, which add in quadrature."""
        if not factors.size:
            return errors.astype(np.float64)
        return np.sqrt(self.combine(errors.astype(np.float64) ** 2, factors**2))

    def combine_flags(self, flags: FlagBits) -> FlagBits:
        """Do as `combine` for flags. A compound has the flags of all its ions."""
        if not self.terms:
            return flags
        columns = np.zeros((*flags.shape[:-1], self.mz.size), np.uint32)
        columns[..., : self.listed] = flags
        terms = flags[..., self.term_ion]
        columns[..., self._combined] |= np.bitwise_or.reduceat(terms, self._first_terms, axis=-1)
        return columns


def _formula(name: str) -> str:
    """Return the formula of the built-in ion of that name, or else the name itself."""
    return next((peak.ion for peak in built_in_peaks() if peak.name == name.casefold()), None) or name


def _abundance(ion: str | None) -> float:
    return monoisotopic_fraction(ion) if ion else 1.0


def _make_ion(peak: Peak, own_transmission: float, k: tuple[float, str], like_vendor: bool) -> Ion:
    weight = peak.cluster_weight
    if weight is None:
        weight = 0.0 if peak.ion in _NO_CLUSTER or peak.name.casefold() in ("benzene", "toluene") else 1.0
    return Ion(
        *(peak.name, peak.mz, peak.ion, *k, own_transmission),
        isotope_fraction=1.0 if like_vendor else _abundance(peak.ion),
        multiplier=peak.multiplier,
        sensitivity=peak.sensitivity,
        fraction=1.0 if like_vendor else peak.fraction or 1.0,
        cluster_weight=1.0 if like_vendor else weight,
    )
