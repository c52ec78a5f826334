"""Simulated objects, masks, matrices, probes, faults and noise."""
