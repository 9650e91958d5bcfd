"""The class is in `source.py`."""

from ptrstream.config.sections.source import IoniconSourceConfig as IoniconSourceConfig
