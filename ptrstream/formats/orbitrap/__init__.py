"""Thermo RAW and mzML files."""
