"""Take the peaks that are not listed off those that are. `model.py` is the entry.

An unlisted peak near a listed one is fitted as a nuisance peak: it has a window and a column in the matrix
of overlaps like any ion, but no column in the results. Nuisance peaks come from three places:

1. The ions that are always there (`chem/common_ions.py`).
2. The running sum spectrum, which shows the steady ones (`regions.py`).
3. Single spectra whose peaks do not have the expected shape (`shape_test.py`). The region around such a
   peak is then summed for some spectra, to place the new peak well (`watch.py`).

Positions and widths are in ``mz**exponent``, called x, or in peak widths (FWHM), called u.
"""
