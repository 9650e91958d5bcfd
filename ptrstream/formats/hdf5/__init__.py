"""Read the HDF5 files of TofDaq and IoniTOF.

TofDaq stores spectra in groups. It calls a group a "write", and each spectrum in it a "buf". Here a "row" is
the number of a spectrum in its file, whatever the grouping.
"""
