"""Calibrations with a gas standard: collecting, checking and recording them."""
