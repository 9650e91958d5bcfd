"""``ptrstream process``: recorded files through the engine, into a table."""
