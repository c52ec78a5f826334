"""The measurement models, one in each file: how each is loaded, simulated, solved and judged."""
