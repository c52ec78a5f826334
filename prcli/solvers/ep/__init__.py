"""Expectation propagation, with one form of its Gaussian posterior for each kind of operator."""
