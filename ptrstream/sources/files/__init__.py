"""Follow the files that an instrument is writing."""
