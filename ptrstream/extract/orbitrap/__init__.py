"""Turn Orbitrap scans into ion signals, by the method of Orbitool (Cai 2021, Sect. 2.1 to 2.6).

A spectrum stays a list of peaks (`sparse_peaks`), and is never put on a grid. The steps are:

1. `peak_shape` measures the resolution of a scan.
2. `peak_fit` finds its peaks.
3. `calibration` corrects their m/z by the lock masses.
4. `average` adds up the scans of one result.
5. `noise` removes the noise peaks from the average.
6. `listed_ions` reads the intensity of each listed ion.

`extractor` runs these steps for one polarity, and `stream` decides which scans belong to which average.
Heights are intensities in the instrument's own unit, not counts.
"""
