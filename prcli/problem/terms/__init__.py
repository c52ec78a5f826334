"""Calibration terms: parameters of the instrument that are fitted along with the field."""
