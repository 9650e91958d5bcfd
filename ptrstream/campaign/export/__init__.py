"""Write stored results as files for analysis and for archives. `run.py` is the entry."""
