"""Work on many files at once, in local processes or on a Dask cluster."""
