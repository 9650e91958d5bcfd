"""Tables of count rates as signals."""
