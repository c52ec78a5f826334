"""A blur of the intensities, by the pixels' own size or by partial coherence."""

from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Pullback, Report, Stage
from prcli.problem.terms.gaussian import blurred, deviation, weight_of, width_text

_LEAST_TRANSFER = 0.1  # a spatial frequency that the blur damps below this counts as lost


class Blur(Effect):
    """Convolves each frame with a Gaussian. Its one value is the `weight` of `gaussian.blurred`."""

    name, stage = "blur", Stage.INTENSITIES
    removable = False
    lowers_contrast = True

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return 1, the blur's width, if the frames come from a camera, and else 0."""
        return int(problem.operator.traits.exposures)  # other models have no camera

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Convolve each frame's intensities with the Gaussian, and also return the pullback.

        The edges wrap round in the far field, and reflect otherwise.
        """
        operator = self.problem.operator
        mode = "wrap" if operator.traits.far_field else "reflect"
        # The blur is the same along every axis, so frames may stay in their arranged order.
        view = operator.natural(given)
        axes = sorted(range(1, view.ndim), key=lambda axis: -view.strides[axis])
        shape = [len(given), *(view.shape[axis] for axis in axes)]
        frames, back = blurred(given.reshape(shape), float(self.values[0]), mode)

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Back-propagate a gradient through the blur, to the intensities and to its weight."""
            by_input, by_value = back(slope.reshape(shape))
            return by_input.reshape(given.shape), by_value

        return frames.reshape(given.shape), pullback

    @property
    def is_physical(self) -> bool:
        """Whether the term blurs the frames. A negative weight would sharpen them."""
        return bool(self.values[0] >= 0)

    @property
    def share_kept(self) -> float:
        """The fraction of the frames' spatial frequencies that the blur still transmits."""
        point = np.zeros((1, *[32] * (len(self.problem.operator.data_shape) - 1)))
        point.flat[0] = 1
        transfer = abs(np.fft.fftn(blurred(point, float(self.values[0]), "wrap")[0]))
        return float(np.mean(transfer > _LEAST_TRANSFER))

    def report(self) -> Report:
        """Return the Gaussian's standard deviation, in pixels of the detector."""
        return {"pixels": deviation(float(self.values[0]))}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported standard deviation in pixels."""
        return cls(problem, np.array([weight_of(report["pixels"])]))

    def describe(self) -> str:
        """Return a phrase such as "blur of 0.62 pixel", which gives the standard deviation."""
        return f"blur of {width_text(float(self.values[0]))}"
