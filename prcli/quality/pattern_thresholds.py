"""The limits of the verdict on a single diffraction pattern.

The benchmarks `patterns` and `raw_patterns` have set them.
"""

PATTERN_ERROR = 0.15
PATTERN_RESIDUAL = 0.25  # less its white noise
CROWDED = 0.28  # of the array: a body this large is what too little sampling leads to
TAIL, LEAST_TAIL = 4.5, 0.0025  # standard deviations of the pattern, and its share beyond them
AS_GOOD_SCORE = 1.03  # a ratio of scores that tells nothing
CLOSE_AGREEMENT = 0.05  # a spread of the starts
SAME_SHAPES, SHAPE_SHARE = 3, 0.5  # independent starts of one shape, and their share of the good
INSIDE_SHAPE = 0.78  # of the sum of a field's amplitudes
ROD, ROUGH_FOR_A_ROD = 2.5, 0.04  # length over width, and a residual
