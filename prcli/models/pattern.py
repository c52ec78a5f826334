"""The model of one oversampled far-field pattern (CDI), which is used if no other is named."""

from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.footprints import PATTERN, SECOND_FIT
from prcli.job import Inputs, Work
from prcli.models.base import Model, Optics
from prcli.models.memory import peak_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.operators.pattern import SinglePattern
from prcli.plans.pattern.auto import solve_pattern
from prcli.quality.pattern_verdict import judge_pattern
from prcli.settings import Settings
from prcli.simulate.particles import KINDS, beamstop
from prcli.stack.beam_centre import with_beam_centre
from prcli.stack.job import expected_by, stack_jobs
from prcli.stack.recipe import Recipe

_PAD = 3  # a simulated field is this many times as wide as its image, unless --pad says otherwise


def _load(settings: Settings) -> Optics:
    """Return the model's optics, which need no file: the pattern's shape defines the operator."""
    return Optics(lambda _: Expected("pattern"), lambda _, shape: SinglePattern(shape[1:]))


def _isolated(asked: Simulation, channels: Array) -> Array:
    """Pad a simulated object with zeros, so that its pattern is oversampled.

    The built-in particles have empty space about them already, and by default get no more.
    """
    pad = asked.pad or (1 if asked.signal in KINDS else _PAD)
    shape = channels.shape[1:]
    before = [pad * n // 2 - n // 2 for n in shape]
    widths = [(first, (pad - 1) * n - first) for first, n in zip(before, shape, strict=True)]
    return np.pad(channels, [(0, 0), *widths])


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Return the operator of a simulated pattern, with the pixels that its beamstop hides."""
    hidden = beamstop(shape, asked.beamstop or 0)
    if hidden.all():
        raise InputError("--beamstop covers the whole pattern. It is a radius, in pixels.")
    return Simulated(SinglePattern(shape), {}, ["--origin", str(asked.origin)], hidden)


def _jobs(inputs: Inputs, operator: SinglePattern) -> Work:
    """Build the reconstruction jobs, with the plan and the verdict for single patterns."""
    recipe = Recipe(solve_pattern, judge_pattern, terms=lambda _: [], centring=with_beam_centre)
    return stack_jobs(inputs, operator, recipe, smooth=None)


def _memory(settings: Settings, stored: Shape) -> int:
    """Estimate the peak memory, in bytes, for a pattern that is stored with this shape."""
    return peak_memory(PATTERN.plus(SECOND_FIT), settings, 1, stored)


_TAKES = ("pad", "origin", "beamstop")
_SIMULATOR = Simulator(_simulate, (128, 128), _TAKES, (), KINDS[0], "center", _isolated)
MODEL = Model(_load, _SIMULATOR, _jobs, expected_by, _memory)
