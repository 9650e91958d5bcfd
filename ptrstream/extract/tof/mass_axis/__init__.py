"""Find the mass axis, and follow its drift from spectrum to spectrum.

The axis is ``position = a * mz**exponent + b`` (Holzinger 2015, Eq. 1), with positions in samples. The
exponent is 0.5 or very near it, so ``mz**exponent`` is called `root` here. The flight starts at sample b.

`search` identifies peaks of a sum as ions of the `ion_library`, and `calibrants` chooses among those.
`tracker` then measures the calibrants in every spectrum, and `fit` draws the line through them.
"""
