"""Carry stored results to a sink in batches, through outages and restarts."""
