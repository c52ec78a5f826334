"""The faults that `simulate` can make. This needs no NumPy, so that --help starts at once."""

# What `simulate --fault NAME=VALUE` can do: each one's meaning, and the range of its value.
FAULTS = {
    "depth": ("the masks' full phase, in turns", 0.05, 3),
    "gamma": ("the power of the level that gives the phase", 0.1, 10),
    "zero-order": ("the amplitude of unmodulated light", -3, 3),
    "crosstalk": ("a blur of the masks' phase, in pixels", 0, 10),
    "blur": ("a blur of the frames, in pixels", 0, 10),
    "background": ("as a share of the mean intensity", 0, 100),
    "exposures": ("the largest share by which frames differ", 0, 0.6),
    "rotation": ("of the camera, in degrees", -45, 45),
    "scale": ("the pattern's size over the stated one", 0.5, 2),
    "distance": ("the distances over the stated ones", 0.1, 10),
    "envelope": ("the width of a modulator's pixels over their pitch", 0, 1),
    "shifts": ("of each frame, in pixels rms along an axis", 0, 100),
    "crossing": ("planes: the object's pixels beyond each edge of the frame", 1, 10_000),
    "beam": ("radians of aberration in a Gaussian beam; also writes reference.tif", 0, 100),
    "flicker": ("the depth's deviation within an exposure", 0, 1),
    "ghost": ("the last frame's share in each", 0, 1),
    "nonlinearity": ("the power of the intensity that is recorded", 0.1, 10),
    "absorption": ("the amplitude that is lost at half a turn", 0, 1),
    "pointing": ("scans: the beam's drift from first frame to last, in detector columns", -20, 20),
    "travel": ("scans: the share of a step that the sample moves during a frame", 0, 1),
    "refocus": ("scans: the focus's drift from first frame to last, in depths of field", -50, 50),
    "vibration": ("scans: of the sample during a frame, in pixels rms along an axis", 0, 20),
    "thickness": ("scans: of the sample, in depths of field", 0, 50),
    "damage": ("scans: the share of its contrast that the sample loses during the scan", 0, 1),
}
