"""The HDF5 files of TofDaq and IoniTOF."""
