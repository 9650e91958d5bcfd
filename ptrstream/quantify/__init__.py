"""Turn ion signals into mixing ratios. Nothing here sees a spectrum.

Start with `quantifier`, which holds the steps in their order. For each ion they amount to::

    ncps = cps * normalisation                      normalise
    ppb = (ncps - background) / sensitivity         response, with zeros/ and sensitivity/

The unit ncps is normalised counts per second (Taipale 2008, Eq. 6).
"""
