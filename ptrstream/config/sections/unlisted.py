"""[unlisted]: the watch for ions that the peak list lacks."""

from ptrstream.config.fields import Section


class UnlistedConfig(Section):
    enabled: bool = True
