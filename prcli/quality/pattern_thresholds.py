"""The limits of the verdict on a single diffraction pattern.

They were set on the benchmarks `patterns` and `raw_patterns`.
"""

# The largest estimated relative error that a recovered field may have.
LARGEST_ERROR = 0.15
# A fit has failed if its residual, without the white noise in it, is larger than this.
LARGEST_SYSTEMATIC_RESIDUAL = 0.25
# An object that fills more of the array than this is a sign that the pattern is undersampled.
LARGEST_OBJECT_FRACTION = 0.28
# An object has a sharp edge if at least this fraction of its power spectrum lies further from the
# spectrum's centroid than this many standard deviations.
LEAST_TAIL_FRACTION, TAIL_RADIUS = 0.0025, 4.5
# Where the misfit is systematic, the starts may differ by no more than this relative distance.
LARGEST_SPREAD_IF_SYSTEMATIC = 0.05
# A shape is settled if this many independent starts show it, and this fraction of the good ones,
STARTS_OF_ONE_SHAPE, FRACTION_OF_ONE_SHAPE = 3, 0.5
# and if it holds this fraction of the sum of the field's amplitudes.
LEAST_AMPLITUDE_INSIDE = 0.78
# An object of a greater length over width is not recovered if its residual is above this one.
# Its starts can share an error that is three times their spread.
LARGEST_ELONGATION, NOISY_RESIDUAL = 2.5, 0.04
