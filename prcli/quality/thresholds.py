"""Every limit of the verdict. Unless a line says otherwise, `prcli study verdict` set it.

Errors and distances are relative to the field's norm, and residuals to the amplitudes'.
"""

LARGEST_ERROR = 0.3  # that a recovered field may have
SURE_ERROR = 0.2  # the same, where no known noise explains the misfit
NO_FIT_ERROR = 0.4  # a fit to the wrong data, taken for a noisy one, gets this estimate or more
NO_FIT_RESIDUAL = 0.2  # where measurements are too few, so that anything should fit
UNEXPLAINED, UNEXPLAINED_IN_A_FRAME = 0.6, 0.55  # shares of the amplitudes' variation
STOPPED_SHORT, SHORT_RESIDUALS = 0.05, 3.0  # a distance to the optimum, and a ratio of residuals
AS_GOOD, MUCH_BETTER = 1.15, 0.7  # another field's residual, over this one's
SAME_FIELD, NEVER_SAME = 0.02, 0.3  # distances; between them, the estimated error decides
ARRIVED = 0.05  # the largest distance from the field at which a restart may be stopped
UNLIT_ERROR = 0.02
HIDDEN_IMAGINARY = 0.1  # the size of an imaginary part that matters
FEW_POINTS = 4  # so few sample each mask so rarely that other places can mimic them
AMPLE_SPARE = 100  # measurements; with fewer, far fields may fit the noise by chance
DISPUTED_RESIDUAL = 0.1  # above which starts that disagree mean a wrong model, not noise

# With --smooth.
NO_PREDICTION = 0.5  # an error, as held-out pixels show it
LOW_CONTRAST = 0.9  # of the measured intensities, over that of the fitted ones
LOW_CONTRAST_ERROR = 0.1  # amplitudes taken for intensities show twice this, or more
DIM_PATCH, DIM_FREQUENCY = 0.1, 1e-4  # of the mean lighting

# One pattern. The benchmarks `patterns` and `raw_patterns` have set these too.
PATTERN_ERROR = 0.15
PATTERN_RESIDUAL = 0.25  # less its white noise
CROWDED = 0.28  # of the array: a body this large is what too little sampling leads to
TAIL, LEAST_TAIL = 4.5, 0.0025  # standard deviations of the pattern, and its share beyond them
AS_GOOD_SCORE = 1.03  # a ratio of scores that tells nothing
CLOSE_AGREEMENT = 0.05  # a spread of the starts
SAME_SHAPES, SHAPE_SHARE = 3, 0.5  # independent starts of one shape, and their share of the good
INSIDE_SHAPE = 0.78  # of the sum of a field's amplitudes
ROD, ROUGH_FOR_A_ROD = 2.5, 0.04  # length over width, and a residual

# Scans. `prcli study scan-verdict` has set these.
SCAN_NO_FIT, SCAN_UNEXPLAINED = 0.3, 0.06  # shares of what sets the frames apart, noise aside
SCAN_CARRIED_OVER = 0.4  # the share of the fit's gain that holds on frames which it has not seen
SCAN_SURE_ERROR = 0.15  # the largest error of a recovered field, where the misfit is not noise
SCAN_NOISY = 4  # below this signal-to-noise ratio, even a right fit predicts other frames poorly
SCAN_BLANK = 0.5  # the estimated error over the field's contrast, which is 1 for a blank image
SCAN_ODD_FRAMES = 0.02  # the share of the frames that may fit far worse than the rest
SCAN_TEAR = 0.5  # of the probe's width: how far the fit may move neighbours apart
SCAN_JOINED = 0.95  # the share of the scan that must hang together
