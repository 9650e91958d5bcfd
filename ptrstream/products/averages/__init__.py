"""Averages over a window: the mean that the sinks send, and the ratio of means that the export writes."""
