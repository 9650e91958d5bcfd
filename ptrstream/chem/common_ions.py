"""Positive ions that are in nearly every PTR spectrum, whether or not the peak list has them."""

SOURCE_FORMULAS = (
    *("H3O+", "H3[18O]+", "H5O2+", "H5O[18O]+", "H7O3+", "H7O2[18O]+", "H9O4+", "H9O3[18O]+", "H11O5+"),
    *("H2O+", "H4N+", "N2+", "HN2+", "NO+", "N[18O]+", "O2+", "O[17O]+", "O[18O]+", "NO2+", "CHO2+"),
)
"""The reagent ion with its water clusters, and what the source makes of air."""

FRAGMENT_FORMULAS = (
    *("C2H3+", "C2H5+", "CH3O+", "C3H3+", "C3H5+", "C2H3O+", "C3H7+", "C4H7+", "C4H9+", "C5H7+"),
    *("C6H5+", "C6H9+", "C7H7+", "C7H11+"),
)
"""Fragments of many compounds. C3H3+, from isoprene, lies under the water cluster's 18O isotopologue."""

COMMON_FORMULAS = (*SOURCE_FORMULAS, *FRAGMENT_FORMULAS)
"""All of them, in the order in which they follow a peak list."""
