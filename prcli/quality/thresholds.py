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
