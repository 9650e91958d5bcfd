"""Ions commonly seen with H3O+ as the reagent, and the rate constants for which we have a source.

The ions are those of Yuan et al. (2017), Table 2 and text, and Taipale et al. (2008), Table 2.
A name is the usual attribution in air; isomers and fragments share the ion.
"""

from functools import cache

from ptrstream.chem.formula import parse_ion
from ptrstream.model import Peak

_IONS = {
    "ammonia": "H4N+",
    "hydrogen_cyanide": "CH2N+",
    "c2h4_ion": "C2H4+",
    "c2h5_fragment": "C2H5+",
    "formaldehyde": "CH3O+",
    "methanol": "CH5O+",
    "hydrogen_sulfide": "H3S+",
    "c3h5_fragment": "C3H5+",
    "acetonitrile": "C2H4N+",
    "c2h3o_fragment": "C2H3O+",
    "c3h7_fragment": "C3H7+",
    "isocyanic_acid": "CH2NO+",
    "acetaldehyde": "C2H5O+",
    "no2_fragment": "NO2+",
    "formamide": "CH4NO+",
    "dimethylamine": "C2H8N+",
    "formic_acid": "CH3O2+",
    "ethanol": "C2H7O+",
    "acrylonitrile": "C3H4N+",
    "acrolein": "C3H5O+",
    "butenes": "C4H9+",
    "methyl_isocyanate": "C2H4NO+",
    "glyoxal": "C2H3O2+",
    "acetone": "C3H7O+",
    "acetamide": "C2H6NO+",
    "trimethylamine": "C3H10N+",
    "acetic_acid": "C2H5O2+",
    "nitromethane": "CH4NO2+",
    "dimethyl_sulfide": "C2H7S+",
    "acetaldehyde_water_cluster": "C2H7O2+",
    "c5h7_fragment": "C5H7+",
    "pyrrole": "C4H6N+",
    "furan": "C4H5O+",
    "isoprene": "C5H9+",
    "butanenitrile": "C4H8N+",
    "mvk_macr": "C4H7O+",
    "c5h11_fragment": "C5H11+",
    "methylglyoxal": "C3H5O2+",
    "mek": "C4H9O+",
    "glyoxylic_acid": "C2H3O3+",
    "hydroxyacetone": "C3H7O2+",
    "diethyl_ether": "C4H11O+",
    "pan_fragment": "C2H5O3+",
    "acetone_water_cluster": "C3H9O2+",
    "acetic_acid_water_cluster": "C2H7O3+",
    "benzene": "C6H7+",
    "monoterpene_fragment": "C6H9+",
    "methylfuran": "C5H7O+",
    "methylcyclopentane": "C6H11+",
    "furanone": "C4H5O2+",
    "cyclopentanone": "C5H9O+",
    "butanedione": "C4H7O2+",
    "mbo_pentanones": "C5H11O+",
    "pyruvic_acid": "C3H5O3+",
    "butyric_acid": "C4H9O2+",
    "toluene": "C7H9+",
    "phenol": "C6H7O+",
    "c7h11_fragment": "C7H11+",
    "furfural": "C5H5O2+",
    "c2_furans": "C6H9O+",
    "methylcyclohexane": "C7H13+",
    "maleic_anhydride": "C4H3O3+",
    "furfuryl_alcohol": "C5H7O2+",
    "hexenals": "C6H11O+",
    "hexanal": "C6H13O+",
    "pentanoic_acid": "C5H11O2+",
    "benzonitrile": "C7H6N+",
    "styrene": "C8H9+",
    "benzaldehyde": "C7H7O+",
    "c8_aromatics": "C8H11+",
    "cresols": "C7H9O+",
    "c8h13_fragment": "C8H13+",
    "benzenediols": "C6H7O2+",
    "c2_cyclohexanes": "C8H15+",
    "indole": "C8H8N+",
    "tolualdehyde": "C8H9O+",
    "c9_aromatics": "C9H13+",
    "c2_phenols": "C8H11O+",
    "guaiacol": "C7H9O2+",
    "naphthalene": "C10H9+",
    "c7h13o2_ion": "C7H13O2+",
    "octanal": "C8H17O+",
    "c10_aromatics": "C10H15+",
    "c7h5o3_ion": "C7H5O3+",
    "c8h9o2_ion": "C8H9O2+",
    "c9h13o_ion": "C9H13O+",
    "monoterpenes": "C10H17+",
    "nopinone": "C9H15O+",
    "nitrophenol": "C6H6NO3+",
    "phthalic_anhydride": "C8H5O3+",
    "methyl_chavicol": "C10H13O+",
    "sesquiterpene_fragment": "C11H17+",
    "pinonaldehyde": "C10H17O2+",
    "trichlorobenzene": "C6H4Cl3+",
    "sesquiterpenes": "C15H25+",
    "d5_siloxane": "C10H31O5Si5+",
}

_TAIPALE = "Zhao and Zhang 2004, in Taipale et al. 2008, Table 2"
_MEASURED = "Pagonis et al. 2019, measured at 298 K, as tabulated in ptr-ms-analysis"
_CAPTURE = "Pagonis et al. 2019, calculated for 120 Td, as tabulated in ptr-ms-analysis"
_HOLZINGER = "Holzinger, as tabulated in Verreyken's PAP"

# In 1e-9 cm3/s.
_RATE_CONSTANTS = {
    "CH5O+": (2.33, _TAIPALE),
    "C2H4N+": (4.74, _TAIPALE),
    "C2H5O+": (3.36, _TAIPALE),
    "C4H7O+": ((3.55 + 3.83) / 2, f"{_TAIPALE} (mean of methacrolein and methyl vinyl ketone)"),
    "C4H9O+": (3.48, f"{_TAIPALE} (methyl ethyl ketone)"),
    "C6H7+": (1.97, _TAIPALE),
    "C7H9+": (2.12, _TAIPALE),
    "C8H11+": ((2.26 + 2.32) / 2, f"{_TAIPALE} (mean of m- and o-xylene)"),
    "C9H13+": (2.40, f"{_TAIPALE} (1,2,4-trimethylbenzene)"),
    "C10H9+": (2.59, _TAIPALE),
    "C3H7O+": (3.25, _HOLZINGER),
    "C6H4Cl3+": (2.40, _HOLZINGER),
    "C10H31O5Si5+": (3.39, _HOLZINGER),
    "CH4NO+": (3.73, _CAPTURE),
    "C3H4N+": (4.16, _CAPTURE),
    "C2H6NO+": (3.70, _CAPTURE),
    "C4H8N+": (3.91, _CAPTURE),
    "C8H9+": (2.24, _CAPTURE),
    "C10H15+": (2.45, _CAPTURE),
    "C2H8N+": (2.1, _MEASURED),
    "C2H7O+": (2.7, _MEASURED),
    "C3H5O+": (4.2, _MEASURED),
    "C2H5O2+": (2.9, _MEASURED),
    "CH4NO2+": (4.6, _MEASURED),
    "C2H7S+": (2.5, _MEASURED),
    "C4H6N+": (3.0, _MEASURED),
    "C4H5O+": (2.0, _MEASURED),
    "C5H9+": (2.0, _MEASURED),
    "C6H7O+": (2.7, _MEASURED),
    "C5H5O2+": (3.9, _MEASURED),
    "C7H6N+": (5.3, _MEASURED),
    "C7H7O+": (3.7, _MEASURED),
    "C7H9O+": (2.8, _MEASURED),
    "C8H8N+": (3.3, _MEASURED),
    "C8H9O+": (4.3, _MEASURED),
    "C10H17+": (2.6, _MEASURED),
}

MUCH_FRAGMENTED = frozenset({"C2H7O+", "C2H5O2+", "C10H15+", "C10H17+", "C10H31O5Si5+"})
"""Of those with a rate constant, the ions that may hold only half of their compound's products, or less."""


@cache
def built_in_peaks() -> tuple[Peak, ...]:
    """Return the default peak list, by rising m/z. `k` is left to `rate_constant`, which cites its source."""
    return tuple(Peak(name, parse_ion(ion).mz, ion) for name, ion in _IONS.items())


def rate_constant(ion: str) -> tuple[float, str] | None:
    """Return k in 1e-9 cm3/s for proton transfer from H3O+ to the ion's usual parent, and its citation."""
    return _RATE_CONSTANTS.get(parse_ion(ion).text)
