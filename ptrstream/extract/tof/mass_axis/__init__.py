"""Find the mass axis, and follow its drift from spectrum to spectrum.

The axis is ``position = a * mz**exponent + b`` (Holzinger 2015, Eq. 1), with positions in samples. The
exponent is 0.5 or very near it, so ``mz**exponent`` is called `root` here. The flight starts at sample b.

`search` identifies peaks of a sum as ions of the `ion_library`. `calibration` fits the axis and its smooth
`correction` to them, by means of `curve` and `matching`, and `calibrants` chooses the ions to follow.
`tracker` then measures the calibrants in every spectrum, and `fit` draws the line through them.
"""
