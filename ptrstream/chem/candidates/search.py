"""Find the ion formulas that could lie at an m/z (Holzinger 2015, Sect. 2.2.2; Cai 2021, Sect. 2.5)."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ptrstream.chem.candidates.limits import DEFAULT_LIMITS, FormulaLimits
from ptrstream.chem.candidates.prior import (
    VALENCE,
    adduct_ions,
    common_ions,
    formula_penalty,
    label_penalty,
)
from ptrstream.chem.elements import ELECTRON_MASS, isotope_shift, isotopes_of
from ptrstream.chem.formula import IonFormula, parse_ion
from ptrstream.model import ConfigError, Floats, Ints, Mask

_MOST_SKELETONS = 6_000_000
_LARGEST_PENALTY = 14.0
_MOST_LABELLED = 40
_HIGHEST_MZ = 2_000.0
# The search never reaches the next nominal mass.
_LARGEST_TOLERANCE_MZ = 0.45
# The tolerance counts as this many standard deviations of the mass error.
_TOLERANCE_SIGMAS = 3.0
# Organic ions lie at about this multiple of their nominal mass.
_MZ_PER_NOMINAL_MASS = 1.0005
# Above this mass, formulas are many and their total weight changes slowly. So it is summed only in steps.
_SMOOTH_FROM_MASS, _SMOOTH_STEP = 192, 32
# However common a listed ion is, it explains only one peak. So it adds at most this much to a total weight.
_MAX_LISTED_WEIGHT = 2.0
_DEFAULT_RANGES = {symbol: (least, most) for symbol, least, most in DEFAULT_LIMITS.elements}


class Candidate(NamedTuple):
    """A formula that fits an m/z."""

    ion: str
    mz: float
    error_ppm: float
    """The m/z asked for, less the ion's."""
    radical: bool
    """Whether it breaks the nitrogen rule."""
    penalty: float
    """Minus the logarithm of how likely such an ion is, before any mass is measured."""


class _Formulas(NamedTuple):
    """Formulas as arrays, each with one row for each formula."""

    counts: dict[str, Ints]
    labelled: Ints
    """(formulas, labels) how many atoms carry each label."""
    radical: Mask
    penalty: Floats


def candidates(
    mz: float, tolerance_ppm: float, polarity: int = 1, limits: FormulaLimits = DEFAULT_LIMITS
) -> list[Candidate]:
    """Return the singly charged ions within the tolerance, the likeliest first. `polarity` is 1 or -1."""
    if not (0.0 < mz < _HIGHEST_MZ and 0.0 < tolerance_ppm < math.inf):
        return []
    tolerance_mz = min(mz * tolerance_ppm * 1e-6, _LARGEST_TOLERANCE_MZ)
    found: dict[str, Candidate] = {}
    for adduct in _adducts(polarity, limits):
        for ion, radical, penalty in _by_valence(mz, tolerance_mz, polarity, limits, adduct):
            if ion.text not in found or penalty < found[ion.text].penalty:
                found[ion.text] = Candidate(ion.text, ion.mz, 1e6 * (mz / ion.mz - 1), radical, penalty)
    for ion, radical, penalty in _from_lists(polarity, limits):
        if abs(ion.mz - mz) <= tolerance_mz:
            found[ion.text] = Candidate(ion.text, ion.mz, 1e6 * (mz / ion.mz - 1), radical, penalty)
    weight = 0.5 * _TOLERANCE_SIGMAS**2
    return sorted(found.values(), key=lambda one: one.penalty + weight * (one.error_ppm / tolerance_ppm) ** 2)


def total_weight(nominal_mass: int, polarity: int, limits: FormulaLimits) -> float:
    """Return the sum of ``exp(-penalty)`` over all unlabelled ions of a nominal mass."""
    limits = replace(limits, labels=())
    listed = (
        min(math.exp(-penalty), _MAX_LISTED_WEIGHT)
        for ion, _, penalty in _from_lists(polarity, limits)
        if abs(ion.mz - nominal_mass) < _LARGEST_TOLERANCE_MZ
    )
    if nominal_mass > _SMOOTH_FROM_MASS:
        nominal_mass = nominal_mass // _SMOOTH_STEP * _SMOOTH_STEP + _SMOOTH_STEP // 2 + nominal_mass % 2
    return sum(listed) + _weight_by_valence(nominal_mass, polarity, limits)


@lru_cache(maxsize=4_096)
def _weight_by_valence(nominal_mass: int, polarity: int, limits: FormulaLimits) -> float:
    if not 0 < nominal_mass < _HIGHEST_MZ:
        return 0.0
    mz = nominal_mass * _MZ_PER_NOMINAL_MASS
    return sum(
        float(np.exp(-_formulas(mz, _LARGEST_TOLERANCE_MZ, polarity, limits, adduct).penalty).sum())
        for adduct in _adducts(polarity, limits)
    )


def _adducts(polarity: int, limits: FormulaLimits) -> list[IonFormula | None]:
    """Return None, for the bare ion, and the adducts of this polarity."""
    return [None, *(ion for ion in map(parse_ion, limits.adducts) if ion.charge * polarity > 0)]


def check_size(limits: FormulaLimits) -> None:
    """Raise a ConfigError now if the limits allow too many formulas for a search near m/z 1,000."""
    if limits.elements != DEFAULT_LIMITS.elements:
        _skeletons(limits.elements, _adduct_halogens(limits), 1024)


def _adduct_halogens(limits: FormulaLimits) -> tuple[tuple[str, int, int], ...]:
    """Return limits for the elements of halide adducts, which also occur in molecules such as HOI."""
    given = [symbol for symbol, _, _ in limits.elements]
    return tuple((name, 0, 1) for name in ("Br", "I") if f"{name}-" in limits.adducts and name not in given)


def _by_valence(
    mz: float, tolerance_mz: float, polarity: int, limits: FormulaLimits, adduct: IonFormula | None
) -> Iterator[tuple[IonFormula, bool, float]]:
    """Yield (ion, is a radical, penalty) for the formulas that obey the valences, bare or with `adduct`."""
    counts, labelled, radical, penalty = _formulas(mz, tolerance_mz, polarity, limits, adduct)
    for k in range(penalty.size):
        atoms = Counter({(symbol, 0): int(column[k]) for symbol, column in counts.items()})
        atoms.update({(symbol, number): n for symbol, number, n in (adduct.atoms if adduct else ())})
        yield _make_ion(atoms, limits, labelled[k], polarity), bool(radical[k]), float(penalty[k])


def _formulas(
    mz: float, tolerance_mz: float, polarity: int, limits: FormulaLimits, adduct: IonFormula | None
) -> _Formulas:
    heaviest = 2 ** max(math.ceil(math.log2(mz + 1.0)), 8)
    symbols, skeletons, masses = _skeletons(limits.elements, _adduct_halogens(limits), heaviest)
    least, most = next(((low, high) for symbol, low, high in limits.elements if symbol == "H"), (0, 0))
    hydrogens = np.arange(least, min(most, int(mz / 4) + 4) + 1)
    label_counts, shifts = _label_choices(limits)
    mass = mz - adduct.mz if adduct else mz + polarity * ELECTRON_MASS
    # For each choice of labels and number of hydrogens, look up the skeletons that have the remaining mass.
    rest = (mass - shifts[:, None] - hydrogens * isotopes_of("H")[0].mass).ravel()
    first, stop = np.searchsorted(masses, rest - tolerance_mz), np.searchsorted(masses, rest + tolerance_mz)
    sizes = stop - first
    rows = np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
    choice, hydrogen = np.divmod(np.repeat(np.arange(rest.size), sizes), max(hydrogens.size, 1))
    counts: dict[str, Ints] = dict.fromkeys("CNO", np.zeros(rows.size, np.int64))
    counts |= dict(zip(symbols, skeletons[rows].T.astype(np.int64), strict=True)) | {"H": hydrogens[hydrogen]}
    dbe = _dbe(counts)
    radical = (dbe % 1.0 == 0.0) == (adduct is None)
    penalty = formula_penalty(counts, dbe, polarity, adduct=adduct is not None)
    for (symbol, _), labelled in zip(limits.labels, label_counts[choice].T, strict=True):
        penalty += label_penalty(labelled, counts.get(symbol, np.zeros_like(labelled)))
    allowed = _dbe_in_range(dbe, 0 if adduct else polarity, limits) & (penalty < _LARGEST_PENALTY)
    kept = np.flatnonzero(allowed & (limits.radicals | ~radical))
    counts = {symbol: column[kept] for symbol, column in counts.items()}
    return _Formulas(counts, label_counts[choice[kept]], radical[kept], penalty[kept])


@lru_cache(maxsize=16)
def _from_lists(polarity: int, limits: FormulaLimits) -> tuple[tuple[IonFormula, bool, float], ...]:
    """Return (ion, is a radical, penalty) for clusters and source ions, which obey no valence rule."""
    reagents, found = adduct_ions(limits.adducts, polarity), []
    for ion, penalty in (dict(common_ions(polarity)) | reagents).items():
        atoms = Counter({(symbol, number): n for symbol, number, n in ion.atoms})
        dbe = 1.0 + sum(0.5 * (VALENCE.get(symbol, 2) - 2) * n for symbol, _, n in ion.atoms)
        allowed = (
            _within_limits(atoms, limits)
            and (limits.dbe == DEFAULT_LIMITS.dbe or _dbe_in_range(np.array(dbe), polarity, limits))
            and (limits.radicals or dbe % 1.0)
        )
        if allowed or ion in reagents:
            available = np.array([atoms[symbol, 0] for symbol, _ in limits.labels], np.int64)
            label_counts = _label_choices(limits)[0]
            for choice in label_counts[(label_counts <= available).all(axis=1)]:
                cost = float(label_penalty(choice, available).sum())
                found.append((_make_ion(atoms, limits, choice, polarity), dbe % 1.0 == 0.0, penalty + cost))
    return tuple(found)


def _within_limits(atoms: Counter[tuple[str, int]], limits: FormulaLimits) -> bool:
    """Return whether a listed ion is allowed. Only a limit that the user has changed can rule one out."""
    ranges = dict.fromkeys(_DEFAULT_RANGES, (0, 0)) | {
        name: (low, high) for name, low, high in limits.elements
    }
    return all(
        low <= atoms[symbol, 0] <= high or (low, high) == _DEFAULT_RANGES.get(symbol)
        for symbol, (low, high) in ranges.items()
    )


def _make_ion(
    atoms: Counter[tuple[str, int]], limits: FormulaLimits, choice: Ints, polarity: int
) -> IonFormula:
    atoms = atoms.copy()
    for (symbol, number), labelled in zip(limits.labels, choice.tolist(), strict=True):
        atoms[symbol, 0] -= labelled
        atoms[symbol, number] += labelled
    text = "".join(f"[{m}{symbol}]{n}" if m else f"{symbol}{n}" for (symbol, m), n in atoms.items() if n)
    return parse_ion(text + ("+" if polarity > 0 else "-"))


def _dbe(counts: Mapping[str, Ints]) -> Floats:
    """Return the rings plus double bonds. In an ion, a whole number breaks the nitrogen rule."""
    return np.asarray(1.0 + sum(0.5 * (VALENCE.get(symbol, 2) - 2) * n for symbol, n in counts.items()))


def _dbe_in_range(dbe: Floats, charge: int, limits: FormulaLimits) -> np.ndarray:
    """Check the neutral molecule's DBE. A proton more lowers it by a half, and a proton less raises it."""
    molecule = np.ceil(dbe) if charge > 0 else np.floor(dbe)
    return np.asarray((molecule >= limits.dbe[0]) & (molecule <= limits.dbe[1]))


@lru_cache(maxsize=16)
def _label_choices(limits: FormulaLimits) -> tuple[Ints, Floats]:
    """Return every choice of how many atoms carry each label, shape (choices, labels), and its extra mass."""
    choices = list(itertools.product(range(_MOST_LABELLED + 1), repeat=len(limits.labels)))
    label_counts = np.array(choices, np.int64).reshape(len(choices), len(limits.labels))
    most = {symbol: high for symbol, _, high in limits.elements}
    label_counts = label_counts[
        (label_counts <= [max(most.get(symbol, 0), 3) for symbol, _ in limits.labels]).all(axis=1)
    ]
    return label_counts, np.asarray(
        label_counts @ [isotope_shift(*label) for label in limits.labels], np.float64
    )


@lru_cache(maxsize=8)
def _skeletons(
    elements: tuple[tuple[str, int, int], ...], more: tuple[tuple[str, int, int], ...], heaviest: int
) -> tuple[tuple[str, ...], np.ndarray, Floats]:
    """Return every combination of the atoms other than hydrogen, by rising mass.

    Returns:
        The elements, the numbers of atoms in the shape (skeletons, elements), and the masses in Da.
    """
    symbols: tuple[str, ...] = ()
    table, masses = np.zeros((1, 0), np.int16), np.zeros(1)
    forced = sum(least > 0 for symbol, least, _ in elements if symbol not in ("C", "H", "N", "O"))
    most_rare = max(forced, 1) + (elements != DEFAULT_LIMITS.elements)
    # Carbon comes last, so that odd mixtures of the rare elements are dropped while the table is small.
    for symbol, least, most in sorted(
        elements + more, key=lambda limit: (limit[0] == "C", limit[0] in ("N", "O"))
    ):
        if symbol == "H":
            continue
        mass = isotopes_of(symbol)[0].mass
        sizes = np.maximum(np.minimum((heaviest - masses) // mass, most).astype(np.int64) - least + 1, 0)
        if sizes.sum() > _MOST_SKELETONS:
            raise ConfigError(
                "the limits on elements allow too many formulas; narrow them, as with Si0 or C30"
            )
        numbers = least + np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        symbols = (*symbols, symbol)
        table = np.column_stack([np.repeat(table, sizes, axis=0), numbers.astype(np.int16)])
        masses = np.repeat(masses, sizes) + numbers * mass
        keep = (table[:, [name not in ("C", "N", "O") for name in symbols]] > 0).sum(axis=1) <= most_rare
        table, masses = table[keep], masses[keep]
    order = np.argsort(masses)
    return symbols, table[order], masses[order]
