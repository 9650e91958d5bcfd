"""The sensitivity of each ion: measured, from a transmission curve, or from kinetics."""
