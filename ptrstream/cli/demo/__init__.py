"""The demo: a simulated van measurement, run through a real daemon."""
