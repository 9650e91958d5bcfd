"""The sections of the config file, one module for each area."""
