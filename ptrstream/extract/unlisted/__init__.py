"""Search the spectra for peaks that the peak list does not explain."""
