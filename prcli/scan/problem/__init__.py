"""A scan as its solvers see it: the frames, and an estimate of all that is unknown."""
