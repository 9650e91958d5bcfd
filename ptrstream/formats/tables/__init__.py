"""Read tables of count rates, as quadrupoles and vendor programs write them."""
