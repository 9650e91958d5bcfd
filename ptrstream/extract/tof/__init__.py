"""Time-of-flight spectra to ion count rates. `extractor.py` runs the steps in order."""
