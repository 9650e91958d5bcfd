"""Choose the columns that are watched for plumes, and find their close neighbours in the spectrum."""

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.notices import Notices
from ptrstream.chem.formula import parse_ion
from ptrstream.config.sections.detection import PlumesConfig
from ptrstream.detect.reagent_reference import ReagentReference
from ptrstream.detect.source_rise import PlainRates
from ptrstream.model import CHEMISTRY_MARK, Floats, Ints, Mask, Method, Result
from ptrstream.quantify.columns import ResultColumns

# These rise with humidity and with faults of the source, which are no plumes.
_SOURCE_IONS = (
    *("H2O+", "H3O+", "H2[2H]O+", "H3[18O]+"),
    *("H5O2+", "H5O[17O]+", "H5O[18O]+", "H7O3+", "H7O2[18O]+", "H9O4+", "H11O5+"),
    *("N2+", "HN2+", "NO+", "[15N]O+", "N[18O]+", "O2+", "HO2+", "O[18O]+", "NO2+", "H2NO2+"),
)
_NOMINAL_SOURCE_MZ = (19.0, 21.0, 30.0, 32.0, 34.0, 37.0, 39.0)
_SAME_MZ, _SAME_NOMINAL_MZ = 0.006, 0.3
# A peak within this share of an ion's m/z may overlap it.
_NEIGHBOUR_RELATIVE_MZ = 0.0015
_NEIGHBOURS_EACH_SIDE = 3


class WatchedIons:
    """The ions that are watched for plumes. It is valid for one method."""

    def __init__(
        self, settings: PlumesConfig, method: Method, columns: ResultColumns, notices: Notices
    ) -> None:
        self.method = method
        self._is_product = _product_ions(method, columns.mz)
        """For each column, whether it is made from the sample and not by the ion source."""
        self._columns = columns
        if settings.ions is None:
            self.indices: Ints = np.flatnonzero(self._is_product)
            """The column of each watched ion. The other public arrays have the same order."""
        else:
            found = [self._find(name) for name in settings.ions]
            if not (method.basis and method.basis.chemistry):
                notices.add(
                    f"plumes.ions names {name!r}, which is not in the peak list"
                    for name, index in zip(settings.ions, found, strict=True)
                    if index is None and CHEMISTRY_MARK not in name
                )
            self.indices = np.array(sorted({index for index in found if index is not None}), np.int64)
        self.triggers = self.indices.size
        """The number of ions that can start a plume. An ion after these only serves as the tracer."""
        self.tracer: int | None = None
        """The tracer's position among the watched ions, if it is an ion."""
        if settings.tracer and (index := self._find(settings.tracer)) is not None:
            if index not in self.indices:
                self.indices = np.append(self.indices, index)
            self.tracer = self.indices.tolist().index(index)
        self.ions = tuple(method.ions[index] for index in self.indices.tolist())
        self.cluster_weights = np.array([ion.cluster_weight for ion in self.ions], np.float64)
        order = np.argsort(columns.mz[: columns.listed], kind="stable")
        mz = columns.mz[self.indices]
        offsets = np.arange(-_NEIGHBOURS_EACH_SIDE, _NEIGHBOURS_EACH_SIDE + 1)
        ranks = np.searchsorted(columns.mz[order], mz)[:, None] + offsets
        self._neighbours = order[np.clip(ranks, 0, order.size - 1)]
        distance = np.abs(columns.mz[self._neighbours] - mz[:, None])
        self._is_close = (distance > 0.0) & (distance < _NEIGHBOUR_RELATIVE_MZ * mz[:, None])

    def normalise(
        self, cps: Floats, error: Floats, reference: ReagentReference
    ) -> tuple[Floats, Floats, Floats]:
        """Divide the count rates of the watched ions by the reagent signal.

        Args:
            cps: The count rates, shape (columns,).
            error: Their errors.

        Returns:
            The divisors, the normalised rates and their errors, each of the shape (ions,).
        """
        size = self.indices.size
        found = np.empty(size), np.empty(size), np.empty(size)
        _divide(
            cps,
            error,
            self.indices,
            self.cluster_weights,
            float(reference.first),
            float(reference.total),
            *found,
        )
        return found

    def product_cps(self, cps: Floats) -> float:
        """Return the sum of the rates, shape (columns,), of all ions that are made from the sample."""
        return float(np.nansum(cps[self._is_product]))

    def plain_rates(self, result: Result, cps: Floats, error: Floats) -> PlainRates:
        """Return the rates of all columns, shape (columns,), together with those of the reagent ions."""
        return PlainRates(
            np.concatenate([cps, result.reagent_cps], dtype=np.float64),
            np.concatenate([error, result.reagent_cps_err], dtype=np.float64),
            self._is_product,
            result.ion_flags,
            self._columns.counted,
        )

    def largest_neighbour(self, values: Floats) -> Floats:
        """Return for each ion the largest of `values`, shape (columns,), among its close neighbours."""
        largest: Floats = np.where(self._is_close, np.nan_to_num(values[self._neighbours]), 0.0).max(axis=1)
        return largest

    def _find(self, name: str) -> int | None:
        """Find a column by name, formula or m/z. A name with a reagent ion holds for that one only."""
        if (index := self._columns.index_of(name)) is not None:
            return index
        name, _, chemistry = name.partition(CHEMISTRY_MARK)
        if chemistry:
            own = self.method.basis and self.method.basis.chemistry
            return self._find(name) if chemistry == own else None
        number = name.replace(",", ".")
        if not (number.replace(".", "", 1).isdecimal() and self._columns.mz.size):
            return None
        distance = np.abs(self._columns.mz - float(number))
        near = np.flatnonzero(distance <= (_SAME_MZ if "." in number else _SAME_NOMINAL_MZ))
        return int(distance.argmin()) if near.size == 1 or (near.size and "." in number) else None


@kernel
def _divide(
    cps: Floats,
    cps_err: Floats,
    indices: Ints,
    cluster_weights: Floats,
    first: float,
    total: float,
    divisor: Floats,
    signal: Floats,
    error: Floats,
) -> None:
    """Fill in the last three arrays. See `WatchedIons.normalise`."""
    for k in range(indices.size):
        divisor[k] = first + (total - first) * cluster_weights[k]
        signal[k], error[k] = cps[indices[k]] / divisor[k], cps_err[indices[k]] / divisor[k]


def _product_ions(method: Method, mz: Floats) -> Mask:
    known = [parse_ion(ion).mz for ion in _SOURCE_IONS] + [reagent.mz for reagent in method.reagents]
    source: Mask = (np.abs(mz[:, None] - np.array(known)) < _SAME_MZ).any(axis=1) | np.isin(
        mz, _NOMINAL_SOURCE_MZ
    )
    return ~source
