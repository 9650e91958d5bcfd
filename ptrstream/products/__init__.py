"""Rows that are computed from windows of stored results."""
