"""The sections of the config file, one module for each area.

The docstrings of the sections and of their keys are written for users: `make docs` puts them into
docs/reference/configuration.md. The top of docs/make_config_reference.py says how to write them.
"""
