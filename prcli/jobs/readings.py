"""The ways to read a stack against its operator, and how the right one is found."""

from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.detector import orientation, origin
from prcli.errors import InputError
from prcli.operators.base import Operator
from prcli.solvers.driver import Driver
from prcli.solvers.prior import Prior
from prcli.solvers.problem import Problem
from prcli.solvers.race import race


@dataclass(frozen=True)
class Reading:
    """`origin` is None while it is open: the corner then stands in for it."""

    origin: str | None = None
    turn: str = "none"
    conjugate: bool = False
    power: float = 1.0  # to which the stored values are raised

    @property
    def orientation(self) -> str:
        return orientation.orientation_name(self.turn, self.conjugate)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Intensities as they were stored, with a prepared operator."""

    intensities: Array
    operator: Operator
    prior: Prior

    @property
    def _ndim(self) -> int:
        return self.intensities.ndim - 1

    def _fits(self, turn: str) -> bool:
        possible = turn == "none" or (self._ndim > 0 and turn in orientation.turns_for(self._ndim))
        shape = self.operator.data_shape
        return possible and orientation.turned(self.intensities, turn).shape == shape

    def problem(self, reading: Reading) -> Problem:
        if not self._fits(reading.turn):
            how = "" if reading.turn == "none" else f" with --orientation {reading.turn}"
            raise InputError(
                f"Intensities of {shape_text(self.intensities.shape)} do not fit{how}:"
                f" the model gives {shape_text(self.operator.data_shape)}."
            )
        frames = orientation.turned(self.intensities, reading.turn)
        if reading.origin == origin.CENTER:
            frames = np.fft.ifftshift(frames, tuple(range(1, frames.ndim)))
        if reading.power != 1:
            frames = (frames.clip(0) / np.nanmax(frames)) ** reading.power
        operator = self.operator.conjugated() if reading.conjugate else self.operator
        return Problem.of(operator, frames, self.prior)

    def _tells_origin(self) -> bool:
        """Say whether the prior rules out the field that the wrong origin would give."""
        odd = any(length % 2 for length in self.operator.data_shape[1:])
        return self.prior.nonnegative or self.prior.basis == "dct" or (self.prior.real and odd)

    def _mirrors_freely(self) -> bool:
        """Say whether reversed frames and conjugate masks give each other's fit."""
        shiftable = not (self.prior.real or self.prior.basis == "dct")
        return self.operator.far_field and shiftable and self._ndim < 3

    def alternatives(self, reading: Reading, turning: bool) -> list[Reading]:
        """List the readings that only a fit can choose between, the given one first."""
        readings = [reading]
        if turning and self._ndim:
            turns = [turn for turn in orientation.turns_for(self._ndim) if self._fits(turn)]
            both = not self._mirrors_freely() and not self.operator.is_real
            readings += [
                replace(reading, turn=turn, conjugate=conjugate)
                for conjugate in (False, True)[: 1 + both]
                for turn in turns
            ]
        if reading.origin is None and self._tells_origin():
            places = (origin.CORNER, origin.CENTER)
            readings = [replace(each, origin=place) for each in readings for place in places]
        return [each for each in dict.fromkeys(readings) if self._fits(each.turn)] or [reading]

    def choose(self, driver: Driver, reading: Reading, turning: bool) -> tuple[Reading, str | None]:
        """Settle what a few passes can settle. Also return a doubt, if one remains."""
        readings = self.alternatives(reading, turning)
        if len(readings) == 1:
            return readings[0], None
        with driver.aside("finding the orientation" if turning else "finding the origin"):
            winner = race(driver, readings, self.problem)
        if winner is None:
            return replace(readings[0], origin=reading.origin), None
        if not turning:
            return winner[0], None
        if winner[0].orientation != readings[0].orientation and not self.operator.is_generic:
            return winner[0], "so regular a model may fit in other orientations too"
        return self.unmirrored(winner[0], winner[1].field)

    def unmirrored(self, reading: Reading, field: Array) -> tuple[Reading, str | None]:
        """Choose between a reading and its mirror image, which fits with the conjugate field.

        Reversing a frame mostly moves zero frequency by a pixel, so the field of the wrong one
        has a turn of phase across it, and hardly any mean.
        """
        if not self._mirrors_freely():
            return reading, None
        real = self.operator.is_real
        turn = orientation.opposite(reading.turn, self._ndim)
        mirror = replace(reading, turn=turn, conjugate=not (reading.conjugate or real))
        shape = self.operator.data_shape[1:]
        centred = reading.origin or origin.origin_from_field(field)
        if centred == origin.CENTER and reading.origin is None:
            field = origin.for_centred_frames(field, shape)
        shifts = tuple(-1 if centred != origin.CENTER or n % 2 == 0 else 0 for n in shape)
        mirrored = origin.shifted_spectrum(field.conj(), shape, shifts)
        own, other = (
            abs(each.sum()) ** 2 / np.vdot(field, field).real for each in (field, mirrored)
        )

        # Beyond chance, and more so where the mirror image would be two faults instead of one.
        one_fault = real or turn == "none"
        if other > max(12, (3 if one_fault else 30) * own):
            return mirror, None
        if own > max(12, 3 * other) or not one_fault or reading.turn == "none":
            return reading, None
        return reading, f"--orientation {mirror.orientation} fits as well, with the conjugate field"

    def better_orientation(
        self, driver: Driver, reading: Reading, residual: float
    ) -> Reading | None:
        """After a failed fit, find an orientation that fits clearly better than the others."""
        readings = self.alternatives(reading, turning=True)
        if not self.operator.is_generic:  # a flip may then win by luck
            readings = [each for each in readings if each.turn == reading.turn]
        winner = race(driver, readings, self.problem) if len(readings) > 1 else None
        if winner is None or winner[0].orientation == reading.orientation:
            return None
        if winner[1].residual > residual or not race(driver, [reading, winner[0]], self.problem):
            return None  # it beats the other wrong readings, but not the given one
        return self.unmirrored(winner[0], winner[1].field)[0]

    def better_power(self, driver: Driver, reading: Reading, residual: float) -> float | None:
        """Find whether the data fit clearly better once they are squared, or rooted."""
        readings = [replace(reading, power=power) for power in (1.0, 2.0, 0.5)]
        winner = race(driver, readings, self.problem, lead=0.45, most=0.18)
        if winner is None or winner[0].power == 1:
            return None
        reached = self.problem(reading).unexplained(residual)
        if self.problem(winner[0]).unexplained(winner[1].residual) > 0.45 * reached:
            return None  # it beats a few passes on the given reading, but not the whole run
        # The square of a peaked pattern is little but its peak, which is easy to fit.
        flattered = self.operator.coherence > 0.3 and winner[1].residual > 0.5 * residual
        return None if flattered else winner[0].power
