"""Reads a scan's frames, which may be too many to hold in memory as intensities."""
