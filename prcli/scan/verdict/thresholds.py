"""The limits of the verdict on a scan. `prcli study scan-verdict` has set them."""

# Fractions of the variance between frames that the fit leaves unexplained, after subtracting noise.
NO_FIT = 0.3  # above this, the fit has failed
UNEXPLAINED = 0.06  # above this, it is uncertain
CARRIED_OVER = 0.4  # the least fraction of the explained variance that must hold on held-out frames
SURE_ERROR = 0.15  # the largest error of a recovered field, where the misfit is not noise
NOISY = 4  # below this signal-to-noise ratio, even a right fit predicts other frames poorly
BLANK = 0.5  # the largest estimated error over the field's contrast; a blank image has 1
# This fraction of the frames may be outliers: fit far worse than the rest, be moved far from their
# neighbours, or not overlap the others.
ODD_FRAMES = 0.02
TEAR = 0.5  # refinement may move neighbouring positions apart by this many widths of the probe
