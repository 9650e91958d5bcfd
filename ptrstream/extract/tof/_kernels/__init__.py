"""Fast forms of the methods in the folder above. Each is tested against plain numpy."""
