"""Small queries that show the present state of a station. None of them writes."""
