"""Computes the masks that a modulator really shows, from the stated ones and calibration terms."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.modulator import phasors
from prcli.problem.terms.base import Effect, Pullback, Stage, Term
from prcli.problem.terms.phases import PhaseEffect


class Modulation:
    """Applies calibration terms to the stated masks of some `frames`, and stores them in `out`.

    It keeps each term's pullback, so that `gradients` can apply the chain rule afterwards.
    """

    def __init__(self, terms: Sequence[Term], stated: Array, frames: slice, out: Array) -> None:
        """Apply the terms on the phase, then those on the masks, and write the masks to `out`."""
        self._on_phase = [cast(PhaseEffect, term) for term in terms if term.stage is Stage.PHASE]
        self._on_masks = [cast(Effect, term) for term in terms if term.stage is Stage.MASKS]
        self._pullbacks: dict[Term, Pullback] = {}
        masks = stated[frames]
        if self._on_phase:
            phases = meant = 2 * np.pi * self._on_phase[0].turns[frames]
            for of_phase in self._on_phase:
                phases, self._pullbacks[of_phase] = of_phase.on_frames(frames).apply(phases)
            masks = masks * phasors(phases - meant)
        self._turned = masks
        for term in self._on_masks:
            masks, self._pullbacks[term] = term.apply(masks)
        out[...] = masks

    def gradients(self, slope: Array) -> dict[Term, Array]:
        """Backpropagate a gradient with respect to the masks to each term's values."""
        found: dict[Term, Array] = {}
        for term in reversed(self._on_masks):
            slope, found[term] = self._pullbacks[term](slope)
        if self._on_phase:
            slope = slope.imag * self._turned.real - slope.real * self._turned.imag
        for term in reversed(self._on_phase):
            slope, found[term] = self._pullbacks[term](slope)
        return found
