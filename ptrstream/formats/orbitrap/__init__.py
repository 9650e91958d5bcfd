"""Read Thermo RAW and mzML files, and write mzML."""
