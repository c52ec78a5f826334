"""Random masks."""

import numpy as np

from prcli.arrays import Array, Shape
from prcli.simulate.objects import complex_normal

KINDS = ("octanary", "phase", "gaussian", "binary")


def random_masks(kind: str, shape: Shape, rng: np.random.Generator) -> Array:
    """Draw a stack of octanary, phase, gaussian or binary masks. The first binary one is all 1."""
    if kind == "binary":
        masks = rng.integers(2, size=shape, dtype=np.uint8)
        masks[0] = 1
        return masks
    if kind == "octanary":
        turns = np.array([1, -1, 1j, -1j], np.complex64)[
            rng.integers(4, size=shape, dtype=np.uint8)
        ]
        sizes = np.sqrt(np.array([0.5, 3], np.float32))
        return np.asarray(turns * sizes[(rng.random(shape) >= 0.8).view(np.uint8)])
    if kind == "phase":
        return np.asarray(np.exp(2j * np.pi * rng.random(shape)), np.complex64)
    return complex_normal(rng, shape).astype(np.complex64)
