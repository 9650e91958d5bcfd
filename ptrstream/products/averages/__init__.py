"""Averages of results over a period."""
