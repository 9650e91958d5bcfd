"""The places that results and alarms are sent to. `registry.py` is the entry.

Each sink reads the store by itself, and the store records how far it has come.
"""
