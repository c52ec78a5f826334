"""Measurement models, one per file."""
