"""The survey of one time-of-flight file."""
