"""Which columns are watched, and which of them stand in the shadow of a neighbour."""

from __future__ import annotations

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.notices import Notices
from ptrstream.chem.formula import parse_ion
from ptrstream.config.sections.plumes import PlumesConfig
from ptrstream.detect.reference import Reference
from ptrstream.model import CHEMISTRY_MARK, Floats, Ints, Mask, Method
from ptrstream.quantify.columns import Columns

# These rise with humidity and with faults of the source, which are no plumes.
_SOURCE_IONS = (
    *(
        "H2O+",
        "H3O+",
        "H2[2H]O+",
        "H3[18O]+",
        "H5O2+",
        "H5O[17O]+",
        "H5O[18O]+",
        "H7O3+",
        "H7O2[18O]+",
        "H9O4+",
    ),
    *("H11O5+", "N2+", "HN2+", "NO+", "[15N]O+", "N[18O]+", "O2+", "HO2+", "O[18O]+", "NO2+", "H2NO2+"),
)
_NOMINAL_SOURCE_MZ = (19.0, 21.0, 30.0, 32.0, 34.0, 37.0, 39.0)
_SAME_MZ = 0.006
_NEIGHBOUR_SHARE = 0.0015
_NEIGHBOURS = 3


class Watched:
    """Holds for one method. All arrays but `products` follow `places`."""

    def __init__(self, settings: PlumesConfig, method: Method, columns: Columns, notices: Notices) -> None:
        self.method = method
        self.products = _products(method, columns.mz)
        """Whether each column is made from the sample."""
        self._columns = columns
        if settings.ions is None:
            self.places: Ints = np.flatnonzero(self.products)
        else:
            found = [self._place(name) for name in settings.ions]
            if not (method.basis and method.basis.chemistry):
                notices.add(
                    f"plumes.ions names {name!r}, which is not in the peak list"
                    for name, place in zip(settings.ions, found, strict=True)
                    if place is None and CHEMISTRY_MARK not in name
                )
            self.places = np.array(sorted({place for place in found if place is not None}), np.int64)
        self.triggers = self.places.size
        """The ions after the first so many only serve as a tracer, and start no plume."""
        self.tracer: int | None = None
        if settings.tracer and (place := self._place(settings.tracer)) is not None:
            if place not in self.places:
                self.places = np.append(self.places, place)
            self.tracer = self.places.tolist().index(place)
        self.ions = tuple(method.ions[place] for place in self.places.tolist())
        self.weights = np.array([ion.cluster_weight for ion in self.ions], np.float64)
        order = np.argsort(columns.mz[: columns.listed], kind="stable")
        mz = columns.mz[self.places]
        ranks = np.searchsorted(columns.mz[order], mz)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
        self._neighbours = order[np.clip(ranks, 0, order.size - 1)]
        apart = np.abs(columns.mz[self._neighbours] - mz[:, None])
        self._beside = (apart > 0.0) & (apart < _NEIGHBOUR_SHARE * mz[:, None])

    def normalised(self, cps: Floats, error: Floats, reference: Reference) -> tuple[Floats, Floats, Floats]:
        """Each ion's divisor, and its rate and error over that. `cps` and `error` follow the columns."""
        size = self.places.size
        found = np.empty(size), np.empty(size), np.empty(size)
        _divide(cps, error, self.places, self.weights, float(reference.first), float(reference.total), *found)
        return found

    def beside(self, values: Floats) -> Floats:
        """The largest of `values`, which follow the columns, among each ion's close neighbours."""
        largest: Floats = np.where(self._beside, np.nan_to_num(values[self._neighbours]), 0.0).max(axis=1)
        return largest

    def _place(self, name: str) -> int | None:
        """By name, formula or m/z. A name with a reagent ion holds for that one only."""
        if (place := self._columns.place(name)) is not None:
            return place
        name, _, chemistry = name.partition(CHEMISTRY_MARK)
        if chemistry:
            own = self.method.basis and self.method.basis.chemistry
            return self._place(name) if chemistry == own else None
        number = name.replace(",", ".")
        if not (number.replace(".", "", 1).isdecimal() and self._columns.mz.size):
            return None
        apart = np.abs(self._columns.mz - float(number))
        near = np.flatnonzero(apart <= (_SAME_MZ if "." in number else 0.3))
        return int(apart.argmin()) if near.size == 1 or (near.size and "." in number) else None


@kernel
def _divide(
    cps: Floats,
    cps_err: Floats,
    places: Ints,
    weights: Floats,
    first: float,
    total: float,
    divisor: Floats,
    signal: Floats,
    error: Floats,
) -> None:
    for k in range(places.size):
        divisor[k] = first + (total - first) * weights[k]
        signal[k], error[k] = cps[places[k]] / divisor[k], cps_err[places[k]] / divisor[k]


def _products(method: Method, mz: Floats) -> Mask:
    known = [parse_ion(ion).mz for ion in _SOURCE_IONS] + [reagent.mz for reagent in method.reagents]
    source: Mask = (np.abs(mz[:, None] - np.array(known)) < _SAME_MZ).any(axis=1) | np.isin(
        mz, _NOMINAL_SOURCE_MZ
    )
    return ~source
