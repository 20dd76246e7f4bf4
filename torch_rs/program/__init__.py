"""Lowers a recording to a program, and bounds that on boxes."""
