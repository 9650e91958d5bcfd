"""The SQLite database in which every result and event is committed before it goes anywhere else.

All SQL of the program is in this package. The tables are defined in `migrations.py`.
"""
