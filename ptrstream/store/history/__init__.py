"""Values of a few ions against time or place, for plots. Long ranges are read from summaries."""
