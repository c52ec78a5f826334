"""Turns arrays into a Result, in the same way for the command, the Python API and the studies."""
