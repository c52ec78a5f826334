"""Finds which calibration terms the data need, and fits them along with the field."""
