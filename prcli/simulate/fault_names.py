"""The faults that `simulate` can make. This needs no NumPy, so that --help starts at once."""

# For each NAME of `simulate --fault NAME=VALUE`: what the value means, and its least and greatest.
FAULTS = {
    "depth": ("the masks' phase at full level, in turns", 0.05, 3),
    "gamma": ("the exponent in the phase's response to the level", 0.1, 10),
    "zero-order": ("the amplitude of unmodulated light", -3, 3),
    "crosstalk": ("a blur of the masks' phase, in pixels", 0, 10),
    "blur": ("a blur of the frames, in pixels", 0, 10),
    "background": ("uniform light, as a fraction of the mean intensity", 0, 100),
    "exposures": ("the largest relative deviation of a frame's exposure", 0, 0.6),
    "rotation": ("of the camera, in degrees", -45, 45),
    "scale": ("the pattern's size over the stated one", 0.5, 2),
    "distance": ("the distances over the stated ones", 0.1, 10),
    "envelope": ("the width of a modulator's pixels over their pitch", 0, 1),
    "shifts": ("of each frame, in pixels rms along an axis", 0, 100),
    "crossing": ("in the near field, the object's pixels beyond each edge of the frame", 1, 10_000),
    "beam": ("radians of aberration in a Gaussian beam; also writes reference.tif", 0, 100),
    "flicker": ("the depth's standard deviation within an exposure", 0, 1),
    "ghost": ("the fraction of each frame that is left over from the one before", 0, 1),
    "nonlinearity": ("the exponent in the camera's response to intensity", 0.1, 10),
    "absorption": ("the fraction of the amplitude that is lost at half a turn", 0, 1),
    "pointing": ("scans: the beam's drift from first frame to last, in detector columns", -20, 20),
    "travel": ("scans: the fraction of a step that the sample moves during a frame", 0, 1),
    "refocus": ("scans: the focus's drift from first frame to last, in depths of field", -50, 50),
    "vibration": ("scans: of the sample during a frame, in pixels rms along an axis", 0, 20),
    "thickness": ("scans: of the sample, in depths of field", 0, 50),
    "damage": ("scans: the fraction of its contrast that the sample loses during the scan", 0, 1),
}
