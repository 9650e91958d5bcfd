"""The class is in `extraction.py`."""

from ptrstream.config.sections.extraction import OrbitrapConfig as OrbitrapConfig
