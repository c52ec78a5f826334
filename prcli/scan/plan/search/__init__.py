"""Finds a first probe, and the order, signs and rotation of the scan positions' axes."""
