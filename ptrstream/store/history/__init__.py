"""Summaries of the stored results by time, for plots of long ranges."""
