"""The limits of a stack's verdict. Most were set with `prcli study verdict`.

Errors and distances are relative to the field's norm, and residuals to the amplitudes' norm.
"""

# The estimated error.
LARGEST_ERROR = 0.3  # the most that a recovered field may have
SURE_ERROR = 0.2  # the same, where no known noise explains the misfit
NO_FIT_ERROR = 0.4  # about the estimate that a fit to the wrong data gets, if taken for a noisy fit
UNLIT_ERROR = 0.02  # the most that may come from pixels that no frame lights

# The misfit.
NO_FIT_RESIDUAL = 0.2  # the most where measurements are so few that any data should be fitted
DISPUTED_RESIDUAL = 0.1  # above it, starts that disagree show a wrong model and not noise
UNEXPLAINED = 0.55  # the largest fraction of the amplitudes' variance that a fit may leave
CONCENTRATED_MISFIT = 1.5  # a mean squared misfit this many times that elsewhere is clearly larger

# A run has stopped short if a refit both moves its field by more than the first of these, and
# lowers its residual by more than the second as a factor.
STOPPED_SHORT, SHORT_RESIDUALS = 0.05, 3.0

# Other fields that fit.
AS_GOOD = 1.15  # a field whose residual is at most this many times another's fits as well
MUCH_BETTER = 0.7  # a field whose residual is under this fraction of another's fits much better
SAME_FIELD = 0.02  # two fits within this distance are one field, however small their error
HIDDEN_IMAGINARY = 0.1  # the largest imaginary part that may go unnoticed behind a real operator
AMPLE_SPARE = 100  # with fewer spare measurements, a distant field may fit the noise by chance

# A far field must come from more bright points than this, or points in other places may fit too.
ONE_POINT = 1.01  # a single point, with room for noise, has the same pattern wherever it is
FEW_POINTS = 4  # where no known noise explains the misfit, since each samples a mask only once

# Amplitudes taken for intensities, a background and a blur all lower the speckles' contrast.
LOW_CONTRAST = 0.9  # the measured contrast over the fitted one, below which it is suspect
LOW_CONTRAST_ERROR = 0.1  # the largest error then under --smooth; amplitudes show twice as much

# Under --smooth, held-out pixels cannot test a patch of the field, or a frequency behind filters,
# that has less than this fraction of the mean lighting.
DIM_PATCH, DIM_FREQUENCY = 0.1, 1e-4
