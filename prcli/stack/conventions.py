"""Finds the convention in which the frames were stored: origin, orientation and power."""

from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, participation, shape_text
from prcli.detector import orientation, origin
from prcli.errors import InputError
from prcli.fourier import tilted
from prcli.operators.abilities import Imaged
from prcli.operators.base import Operator
from prcli.operators.camera import Camera
from prcli.plans.solution import CREDIBLE
from prcli.problem.constraints import Constraints
from prcli.problem.prediction import corrected, held_terms
from prcli.problem.problem import Problem
from prcli.problem.smoothness import Smoothness
from prcli.problem.terms.registry import Calibration
from prcli.solvers.driver import Driver
from prcli.stack.trial_fits import MUCH_BETTER, best_by_trial_fits

# A wrong power of ample speckle leaves more variance unexplained than this, whatever the terms.
_LEAST_FOR_WRONG_POWER = 0.01
_PEAKED = 0.25  # intensities with a lower participation ratio are mostly one peak; speckle has 0.5
# A field is told from its mirror image by the power of its mean, which is 1 for white noise.
_CHANCE_POWER = 12  # white noise exceeds this power once in 160,000 times
_CLEAR_RATIO = 3  # the ratio of the two powers that decides between equally likely conventions
_RATIO_FOR_TWO_MISTAKES = 30  # the same, for a convention that implies two mistakes at once


@dataclass(frozen=True)
class Convention:
    """One way to read the stored frames against the operator.

    `origin` is the place of zero frequency. It is None while unknown, and the corner is then
    assumed. `turn` names a flip or rotation of the frames, and `conjugate` conjugates the masks.
    """

    origin: str | None = None
    turn: str = "none"
    conjugate: bool = False
    power: float = 1.0  # the exponent to which the stored values are raised

    @property
    def orientation(self) -> str:
        """The value of --orientation that selects this turn and conjugation."""
        return orientation.orientation_name(self.turn, self.conjugate)


def _as_modelled(stored: Array, convention: Convention) -> Array:
    """Flip or rotate a stack as the convention says, and move zero frequency to the corner."""
    frames = orientation.turned(stored, convention.turn)
    if convention.origin == origin.CENTER:
        return np.fft.ifftshift(frames, tuple(range(1, frames.ndim)))
    return frames


def _has_larger_mean(power: float, other: float, ratio: float) -> bool:
    """Say whether the power of a field's mean is beyond chance, and `ratio` times another's."""
    return power > max(_CHANCE_POWER, ratio * other)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The intensities as they were stored, with all else that poses a problem in any convention."""

    intensities: Array
    operator: Operator
    constraints: Constraints
    calibration: Calibration
    smooth: bool = False
    equal_phases: Array | None = None  # laid out as the intensities are

    @property
    def _ndim(self) -> int:
        """The number of axes of one frame."""
        return self.intensities.ndim - 1

    def _has_shape_after(self, turn: str) -> bool:
        """Say whether the frames have the operator's shape after this flip or rotation."""
        possible = turn == "none" or (self._ndim > 0 and turn in orientation.turns_for(self._ndim))
        shape = self.operator.data_shape
        return possible and orientation.turned(self.intensities, turn).shape == shape

    def problem(self, convention: Convention) -> Problem:
        """Return the problem that results from reading the frames in this convention."""
        if not self._has_shape_after(convention.turn):
            how = "" if convention.turn == "none" else f" with --orientation {convention.turn}"
            raise InputError(
                f"Intensities of {shape_text(self.intensities.shape)} do not fit{how}:"
                f" the model gives {shape_text(self.operator.data_shape)}."
            )
        frames, labels = _as_modelled(self.intensities, convention), self.equal_phases
        if convention.power != 1:
            frames = (frames.clip(0) / np.nanmax(frames)) ** convention.power
        operator = self.operator.conjugated() if convention.conjugate else self.operator
        if camera := self._far_field_camera:  # higher diffraction orders only repeat the first
            frames = np.where(camera.beyond_period(), np.nan, frames)
        problem = Problem.of(operator, frames, self.constraints)
        regulariser = self.smoothness(convention) if self.smooth else None
        return replace(
            problem,
            calibration=self.calibration,
            regulariser=regulariser,
            equal_phases=None if labels is None else _as_modelled(labels, convention),
            origin_is_open=convention.origin is None,
        )

    def smoothness(self, convention: Convention) -> Smoothness:
        """Return the prior of --smooth, which allows for either origin while that is unknown."""
        shape, dtype, ramp = self.operator.field_shape, self.operator.dtype, None
        if convention.origin is None:
            ramp = origin.for_centred_frames(np.ones(shape, dtype), self.operator.data_shape[1:])
        return Smoothness(shape, dtype, ramp)

    def trial_problem(self, convention: Convention) -> Problem:
        """Return the problem in this convention, corrected by the held calibration terms."""
        problem = self.problem(convention)
        return corrected(problem, held_terms(problem), None)

    @property
    def _far_field_camera(self) -> Camera | None:
        """The far-field camera, if its pixels do not lie on the DFT's grid, and else None."""
        operator = self.operator
        return (
            operator.camera if isinstance(operator, Imaged) and operator.traits.far_field else None
        )

    def _fit_shows_origin(self) -> bool:
        """Say whether a fit can find the origin, because the wrong one cannot be fitted.

        A wrong origin usually just puts a phase ramp on the field. A resampling camera, or
        constraints that the ramp would violate, rule that out.
        """
        if self._far_field_camera:
            return True
        odd = any(length % 2 for length in self.operator.data_shape[1:])
        return (
            self.constraints.nonnegative
            or self.constraints.basis == "dct"
            or (self.constraints.real and odd)
        )

    def _has_mirror_ambiguity(self) -> bool:
        """Say whether frames rotated by 180° fit exactly as well as conjugated masks do."""
        shiftable = not (self.constraints.real or self.constraints.basis == "dct")
        return self.operator.traits.far_field and shiftable and self._ndim < 3

    def alternatives(self, convention: Convention, turning: bool) -> list[Convention]:
        """List the conventions that only a fit can choose between, the given one first.

        With `turning`, they include every orientation.
        """
        conventions = [convention]
        if turning and self._ndim:
            turns = [
                turn for turn in orientation.turns_for(self._ndim) if self._has_shape_after(turn)
            ]
            both = not self._has_mirror_ambiguity() and not self.operator.is_real
            conventions += [
                replace(convention, turn=turn, conjugate=conjugate)
                for conjugate in (False, True)[: 1 + both]
                for turn in turns
            ]
        if convention.origin is None and self._fit_shows_origin():
            places = (origin.CORNER, origin.CENTER)
            conventions = [replace(each, origin=place) for each in conventions for place in places]
        return [
            each for each in dict.fromkeys(conventions) if self._has_shape_after(each.turn)
        ] or [convention]

    def choose(
        self, driver: Driver, convention: Convention, turning: bool
    ) -> tuple[Convention, str | None]:
        """Choose the origin and, with `turning`, the orientation, by short trial fits.

        Return the convention, and a clause for the verdict if another may fit as well.
        """
        conventions = self.alternatives(convention, turning)
        if len(conventions) == 1:
            return conventions[0], None
        with driver.aside("finding the orientation" if turning else "finding the origin"):
            winner = best_by_trial_fits(driver, conventions, self.trial_problem)
        if winner is None:
            return replace(conventions[0], origin=convention.origin), None
        if not turning:
            return winner[0], None
        regular = not self.operator.scrambles if self.smooth else self.operator.redundancy == 1
        if winner[0].orientation != conventions[0].orientation and regular:
            return winner[0], "without random masks, other orientations may fit as well"
        return self.unmirrored(winner[0], winner[1].field)

    def unmirrored(self, convention: Convention, field: Array) -> tuple[Convention, str | None]:
        """Choose between a convention and its mirror image, which fits with the conjugate field.

        Reversing a frame usually moves zero frequency by a pixel. The field of the wrong convention
        then has a phase ramp across it, and so a much smaller mean. Return the convention, and a
        clause for the verdict if the choice is open.
        """
        if not self._has_mirror_ambiguity():
            return convention, None
        real = self.operator.is_real
        turn = orientation.opposite(convention.turn, self._ndim)
        mirror = replace(convention, turn=turn, conjugate=not (convention.conjugate or real))
        shape = self.operator.data_shape[1:]
        centred = origin.Origin(convention.origin).by_field(field).place
        if centred == origin.CENTER and convention.origin is None:
            field = origin.for_centred_frames(field, shape)
        shifts = tuple(-1 if centred != origin.CENTER or n % 2 == 0 else 0 for n in shape)
        mirrored = tilted(field.conj(), shape, shifts)
        own, other = (
            abs(each.sum()) ** 2 / np.vdot(field, field).real for each in (field, mirrored)
        )

        # The mirror image of a flip is two mistakes, a flip and a conjugation, so it is rarer.
        two_mistakes = not real and turn != "none"
        if _has_larger_mean(other, own, _RATIO_FOR_TWO_MISTAKES if two_mistakes else _CLEAR_RATIO):
            return mirror, None
        if convention.turn == "none" or _has_larger_mean(own, other, _CLEAR_RATIO):
            return convention, None
        if two_mistakes and not _has_larger_mean(other, own, 1):
            return convention, None
        doubt = f"--orientation {mirror.orientation} fits as well, with the conjugate field"
        return convention, doubt

    def better_orientation(
        self, driver: Driver, convention: Convention, residual: float
    ) -> tuple[Convention, str | None] | None:
        """After a poor fit, look for an orientation that fits clearly better than this one.

        Return it with any remaining doubt, as `unmirrored` does, or None.
        """
        conventions = self.alternatives(convention, turning=True)
        if self.operator.redundancy == 1:  # a flip may then win by luck
            conventions = [each for each in conventions if each.turn == convention.turn]
        winner = (
            best_by_trial_fits(driver, conventions, self.trial_problem)
            if len(conventions) > 1
            else None
        )
        if winner is None or winner[0].orientation == convention.orientation:
            return None
        if winner[1].residual > residual or not best_by_trial_fits(
            driver, [convention, winner[0]], self.problem
        ):
            return None  # it beats the other wrong conventions, but not the given one
        return self.unmirrored(winner[0], winner[1].field)

    def better_power(self, driver: Driver, convention: Convention, residual: float) -> float | None:
        """Return the power, 2 or 0.5, at which the data fit clearly better, or else None.

        This finds amplitudes that were taken for intensities, and the reverse.
        """
        given = self.problem(convention)
        reached = given.unexplained(residual)
        if given.is_ample and reached < _LEAST_FOR_WRONG_POWER:
            return None
        del given
        conventions = [replace(convention, power=power) for power in (1.0, 2.0, 0.5)]
        winner = best_by_trial_fits(driver, conventions, self.trial_problem, MUCH_BETTER, CREDIBLE)
        if winner is None or winner[0].power == 1:
            return None
        if self.problem(winner[0]).unexplained(winner[1].residual) > MUCH_BETTER * reached:
            return None  # it beats a few passes on the given convention, but not the whole run
        # The square of a peaked pattern is little but its peak, which is easy to fit.
        peaked = participation(self.problem(winner[0]).amplitudes ** 2) < _PEAKED
        if (peaked or self.operator.redundancy == 1) and winner[1].residual > 0.5 * residual:
            return None
        return winner[0].power
