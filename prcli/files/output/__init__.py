"""Writes results, checkpoints and summaries. Each file appears whole or not at all."""
