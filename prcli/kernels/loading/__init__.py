"""Loads machine code without importing the large packages around it."""
