"""The limits of the verdict on a scan. `prcli study scan-verdict` has set them."""

NO_FIT, UNEXPLAINED = 0.3, 0.06  # shares of what sets the frames apart, noise aside
CARRIED_OVER = 0.4  # the share of the fit's gain that holds on frames which it has not seen
SURE_ERROR = 0.15  # the largest error of a recovered field, where the misfit is not noise
NOISY = 4  # below this signal-to-noise ratio, even a right fit predicts other frames poorly
BLANK = 0.5  # the estimated error over the field's contrast, which is 1 for a blank image
ODD_FRAMES = 0.02  # the share of the frames that may fit far worse than the rest
TEAR = 0.5  # of the probe's width: how far the fit may move neighbours apart
JOINED = 0.95  # the share of the scan that must hang together
