"""Checks on a result: calibration, influence, and the data behind it."""
