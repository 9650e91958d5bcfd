"""What each sink has taken, and the rows that it has yet to take. `progress.py` explains the terms."""
