"""Search the spectra for peaks that the peak list does not explain. No value depends on this.

`monitor` adds every spectrum to a `short_sum`, and hands each full one to the `search`. That draws the
listed ions and subtracts them (`listed_model`), finds the peaks that remain (`residual_peaks`), and fits
each (`residual_fit`). `screen` limits this work to the places where something has risen. `log` decides
which ions to report, and when.
"""
