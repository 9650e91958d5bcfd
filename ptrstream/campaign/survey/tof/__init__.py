"""Survey one time-of-flight file.

`file` holds the steps in their order. The spectra are summed (`aligned_sum`). The sum is fitted as a
baseline plus peaks (`spectrum_fit`, `baseline`), to which `peak_search` adds peaks for as long as something
is left. Some of them are only `artefacts` of larger ones. The others give the mass axis
(`axis`, `axis_error`).
"""
