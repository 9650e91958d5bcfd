"""Find a peak list from raw files alone (Holzinger 2015, Sects. 2.1.2 to 2.1.6 and 2.2.2).

`run` holds the steps in their order. The spectra of each file are summed, and the peaks of each sum are
found (`one_file`, with `tof` or `orbitrap_file`). The peaks of all sums are matched (`unified`), get their
formulas (`attribution`, `isotope_check`, `unknown_ions`) and their names (`naming`), and
are written as a list (`table`).
"""
