"""Masks, and then propagation to a detector in the near field."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.kernels.engine import Sums, Visit
from prcli.kernels.propagation import at_near_detector
from prcli.operators.free_space import FreeSpace, checked_distances
from prcli.operators.masks import CodedDiffraction

_MIXED = 0.5  # of the frame: light that spreads less couples only neighbours


class MaskedNearField(CodedDiffraction):
    """Frame l holds masks[l] * x, carried over distances[l] as NearField carries it.

    One distance serves all masks. `padding` surrounds the masks with darkness, so that light may
    miss the detector instead of wrapping round. The waves are then 2 * padding longer, at the end
    of each axis; `reconstruct` takes frames of the masks' own shape.
    """

    model = "masked-near-field"
    far_field = False

    def __init__(
        self,
        masks: Array,
        distances: float | Sequence[float],
        wavelength: float,
        pixel_size: float | Sequence[float],
        padding: int = 0,
    ) -> None:
        self.space = FreeSpace.of(np.shape(masks)[1:], wavelength, pixel_size, padding)
        super().__init__(masks, self.space.shape)
        distances_ = checked_distances(distances)
        if len(distances_) not in (1, self.frames):
            raise InputError(
                f"There are {self.frames} masks but {len(distances_)} distances."
                " Give one distance, or one for each mask."
            )
        self.distances, self.padding = np.broadcast_to(distances_, self.frames), padding
        self.warnings = self.space.sampling_warnings(self.distances, padding)

    @functools.cached_property
    def _responses(self) -> list[Array]:
        different, places = np.unique(self.distances, return_inverse=True)
        arranged = [each.T.astype(self.dtype).ravel() for each in self.space.responses(different)]
        return [arranged[place] for place in places]

    def at_detector(
        self, frame: int, visit: Visit, *, receive: bool = True, send: bool = True
    ) -> Sums:
        return at_near_detector(self.engine, self._responses[frame], visit, receive, send)

    def arrange(self, values: Array, dtype: Any) -> Array:
        return np.array(values, dtype, order="C").reshape(len(values), -1)

    def natural(self, arranged: Array) -> Array:
        return arranged.reshape(-1, *self.frame_shape)

    @functools.cached_property
    def coherence(self) -> float:
        spread = self.space.spread(float(np.median(abs(self.distances))))
        return super().coherence if min(spread / self.field_shape) > _MIXED / 2 else 1.0

    @functools.cached_property
    def is_real(self) -> bool:
        return not self.distances.any() and super().is_real

    def twins(self, field: Array) -> Iterator[Array]:
        yield field.conj()
