"""Backgrounds and detection limits from measurements of zero air."""
