"""Compute isotopologues at natural abundance. Labelled atoms stay as given, and the others vary."""

import math
from functools import lru_cache

from ptrstream.chem.elements import isotopes_of
from ptrstream.chem.formula import parse_ion

MIN_ABUNDANCE = 1e-5
MAX_ISOTOPOLOGUES = 2_000
"""The most abundant are kept. Only clusters of elements with many isotopes have more."""

_Pattern = list[tuple[float, float]]
"""(abundance relative to the listed form, mass shift), the most abundant first."""


@lru_cache(maxsize=32_768)
def isotopologues(ion: str) -> tuple[tuple[float, float], ...]:
    """Return (m/z, abundance relative to `ion`) for its other isotopologues, by rising m/z.

    Fine structure is kept apart: 13C, 15N and 2H each give their own entry.
    """
    formula = parse_ion(ion)
    parts = [_element_pattern(symbol, count) for symbol, number, count in formula.atoms if not number]
    # In Br2 or Cl4 a heavier form outweighs the listed one, and can lift a rare one over the limit.
    largest_factor = math.prod(part[0][0] for part in parts)
    pattern = [(1.0, 0.0)]
    for part in parts:
        largest_factor /= part[0][0]
        least_abundance = MIN_ABUNDANCE / largest_factor
        combined = []
        for rank, (abundance, shift) in enumerate(pattern, 1):
            # The product of the i-th and the j-th largest terms is at best the (i * j)-th largest.
            for part_abundance, part_shift in part[: MAX_ISOTOPOLOGUES // rank]:
                if abundance * part_abundance < least_abundance:
                    break
                combined.append((abundance * part_abundance, shift + part_shift))
        pattern = sorted(combined, reverse=True)[:MAX_ISOTOPOLOGUES]
    charges = abs(formula.charge)
    return tuple(sorted([(formula.mz + shift / charges, ratio) for ratio, shift in pattern if shift]))


@lru_cache(maxsize=32_768)
def monoisotopic_fraction(ion: str) -> float:
    """Return the share of the molecules whose unlabelled atoms are all the most abundant isotope."""
    atoms = parse_ion(ion).atoms
    return math.prod(isotopes_of(symbol)[0].abundance ** n for symbol, number, n in atoms if not number)


@lru_cache(maxsize=4_096)
def _element_pattern(symbol: str, count: int) -> _Pattern:
    """Return the multinomial terms of `count` atoms, over the term with no rare isotope."""
    main, *rare = isotopes_of(symbol)
    # Far below the limit, because the other elements can multiply a term by more than 1.
    least_abundance = MIN_ABUNDANCE * 1e-4
    terms = [(1.0, 0.0, count)]
    for isotope in rare:
        ratio = isotope.abundance / main.abundance
        grown = []
        for abundance, shift, left in terms:
            for taken in range(left + 1):
                if abundance < least_abundance:
                    break
                grown.append((abundance, shift + taken * (isotope.mass - main.mass), left - taken))
                abundance *= ratio * (left - taken) / (taken + 1)
        terms = sorted(grown, reverse=True)[:MAX_ISOTOPOLOGUES]
    return [(abundance, shift) for abundance, shift, _ in terms]
