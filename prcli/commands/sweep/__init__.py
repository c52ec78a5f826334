"""prcli sweep: the error of each method, over a grid of simulated experiments."""
