"""Finds how the positions are to be read, and a first probe."""
