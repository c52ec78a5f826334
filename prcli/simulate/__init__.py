"""Test objects, operators and noise."""
