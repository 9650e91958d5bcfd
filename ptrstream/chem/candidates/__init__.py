"""Find the ion formulas that could lie at an m/z. Start with `search`."""
