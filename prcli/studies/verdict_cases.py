"""Draws the random set-ups, faults and methods on which the verdict is studied."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.operators.base import Operator
from prcli.operators.filters import FilterBank
from prcli.operators.masked_near_field import MaskedNearField
from prcli.operators.masks import CodedDiffraction
from prcli.operators.matrix import Matrix
from prcli.operators.near_field import NearField
from prcli.operators.pattern import SinglePattern
from prcli.operators.wavelets import CauchyWavelets
from prcli.simulate.faults import seen_intensities
from prcli.simulate.masks import random_masks
from prcli.simulate.matrices import gaussian_matrix, random_filters
from prcli.simulate.objects import diatom
from prcli.simulate.particles import KINDS, particle
from prcli.simulate.signals import gaussian_signal, sparse_signal

Rng = np.random.Generator
_GENERAL = ("ep", "lbfgs", "altmin", "block-kaczmarz", "wirtinger", "raar")
_LIFTED = ("phasecut", "greedy-phase", "phaselift")
# The range of each fault of an instrument. No term models the last four.
_SIZES = {
    "depth": (0.7, 1.2),
    "gamma": (0.7, 1.4),
    "zero-order": (0.05, 0.3),
    "crosstalk": (0.3, 0.6),
    "blur": (0.3, 0.7),
    "background": (0.05, 0.5),
    "exposures": (0.05, 0.4),
    "rotation": (-3, 3),
    "scale": (0.97, 1.03),
    "distance": (0.95, 1.05),
    "envelope": (0.5, 1),
    "shifts": (0.1, 0.5),
    "flicker": (0.02, 0.15),
    "ghost": (0.03, 0.3),
    "nonlinearity": (0.75, 1.25),
    "absorption": (0.1, 0.5),
}
_OF_A_DETECTOR = ("background", "nonlinearity")
_OF_A_CAMERA = (*_OF_A_DETECTOR, "blur", "exposures", "ghost")
_OF_A_MODULATOR = ("depth", "gamma", "zero-order", "crosstalk", "flicker", "absorption")


@dataclass(frozen=True, eq=False)
class Experiment:
    """A simulated set-up: its true field, and the options, methods and faults that suit it.

    `draw` makes the operator. Where that is random, a second call makes a wrong one.
    """

    draw: Callable[[], Operator]
    truth: Array
    options: dict[str, Any] = field(default_factory=dict)
    methods: tuple[str, ...] = _GENERAL
    faults: tuple[str, ...] = ()  # the faults that its instrument may have


@dataclass(frozen=True, eq=False)
class Case:
    """Simulated intensities and their truth, with the operator and options that prcli is given."""

    model: str
    fault: str
    intensities: Array
    operator: Operator
    truth: Array
    options: dict[str, Any]


def _shape(rng: Rng) -> Shape:
    """Draw a field's shape, with sides of 20 to 40 pixels."""
    return int(rng.integers(20, 41)), int(rng.integers(20, 41))


def _object(rng: Rng, shape: Shape, real: bool) -> Array:
    """Draw a true field: white Gaussian noise or the picture of a diatom, with equal chance."""
    if rng.random() < 0.5:
        return gaussian_signal(shape, rng, real)
    return abs(diatom(shape)) if real else diatom(shape)


def _masks(rng: Rng) -> Experiment:
    """Draw a coded-diffraction experiment with 1 to 8 random masks of one kind."""
    shape, real = _shape(rng), bool(rng.random() < 0.2)
    kind, count = rng.choice(["octanary", "phase", "gaussian", "binary"]), int(rng.integers(1, 9))
    return Experiment(
        lambda: CodedDiffraction(random_masks(kind, (count, *shape), rng)),
        _object(rng, shape, real),
        {"real": real},
        faults=_OF_A_CAMERA,
    )


def _modulator(rng: Rng) -> Experiment:
    """Draw an experiment with a phase modulator, whose masks are stored as grey levels.

    Its cells are one or two pixels wide, and its frames may be oversampled.
    """
    cell, pad = ((1, 1), (2, 1), (1, 2))[rng.integers(3)]
    rows, columns = (cell * (n // cell) for n in _shape(rng))
    stored = (int(rng.integers(3, 9)) // pad + 1, rows // cell, columns // cell)

    def draw() -> Operator:
        """Draw random 8-bit phase masks, and return their far-field operator."""
        levels, frame = rng.integers(256, size=stored), (pad * rows, pad * columns)
        return CodedDiffraction(levels, frame, phase_levels=256, mask_cell=cell)

    faults = (*_OF_A_MODULATOR, *_OF_A_CAMERA, "rotation", "scale", "envelope", "shifts")
    return Experiment(draw, _object(rng, (rows, columns), False), faults=faults)


def _awkward_masks(rng: Rng) -> Experiment:
    """Draw an experiment with masks of large blocks, masks used twice, or oversampled frames."""
    shape, count, flaw = (24, 28), int(rng.integers(1, 9)), rng.integers(3)

    def draw() -> Operator:
        """Draw random phase masks, and return their operator with the chosen flaw."""
        masks = random_masks("phase", (count, *shape), rng)
        if flaw == 0:
            return CodedDiffraction(masks[:, ::4, ::4].repeat(4, 1).repeat(4, 2))
        if flaw == 1:
            return CodedDiffraction(masks[np.arange(count) // 2])
        return CodedDiffraction(masks[: count // 2 + 1], (48, 56))

    return Experiment(draw, _object(rng, shape, False))


def _matrix(rng: Rng) -> Experiment:
    """Draw an experiment with a Gaussian matrix of 1 to 8 rows for each value of the signal."""
    size, real = int(rng.integers(12, 33)), bool(rng.random() < 0.3)
    rows = round(size * rng.uniform(1, 8))
    return Experiment(
        lambda: Matrix(gaussian_matrix(rows, size, rng, real)),
        gaussian_signal((size,), rng, real),
        {"real": real},
        (*_GENERAL, *_LIFTED, "kaczmarz", "altmin-resampled"),
        _OF_A_DETECTOR,
    )


def _sparse(rng: Rng) -> Experiment:
    """Draw an experiment with a Gaussian matrix, and a signal with 2 to 4 nonzero values in 32."""
    count, rows = int(rng.integers(2, 5)), int(rng.integers(12, 80))
    return Experiment(
        lambda: Matrix(gaussian_matrix(rows, 32, rng)),
        sparse_signal((32,), count, rng),
        {"sparsity": count},
        ("ep", "sparse-altmin", "cprl"),
    )


def _filters(rng: Rng) -> Experiment:
    """Draw an experiment with 1 to 8 random filters, on a 1-D Gaussian signal."""
    shape, count = (int(rng.integers(100, 400)),), int(rng.integers(1, 9))
    return Experiment(
        lambda: FilterBank(random_filters(count, shape, rng)), gaussian_signal(shape, rng)
    )


def _wavelets(rng: Rng) -> Experiment:
    """Draw an experiment with Cauchy wavelets, on a real signal of 32 samples."""
    truth = gaussian_signal((32,), rng, real=True)
    return Experiment(lambda: CauchyWavelets((32,), 4), truth, {"real": True})


def _fourier_line(rng: Rng) -> Experiment:
    """Draw an experiment with one oversampled 1-D Fourier transform, which is never unique."""
    size = int(rng.integers(8, 40))
    operator = CodedDiffraction(np.ones((1, size)), (4 * size,))
    return Experiment(lambda: operator, gaussian_signal((size,), rng))


def _near_field(rng: Rng) -> Experiment:
    """Draw a near-field experiment: one to five planes, or as many masks before one plane.

    Its wrong operator has other masks or distances.
    """
    shape, count, masked = (32, 36), int(rng.integers(1, 6)), rng.random() < 0.4

    def draw() -> Operator:
        """Draw random phase masks or random distances, and return their near-field operator."""
        if masked:
            return MaskedNearField(random_masks("phase", (count, *shape), rng), 400, 0.65, 5)
        return NearField(shape, list(rng.uniform(-600, 600, count)), 0.65, 5)

    faults = (
        *_OF_A_CAMERA,
        "distance",
        "shifts",
        *(("depth", "flicker", "rotation") if masked else ()),
    )
    return Experiment(draw, diatom(shape), {}, ("lbfgs", "altmin", "raar"), faults)


def _pattern(rng: Rng) -> Experiment:
    """Draw an experiment with one far-field pattern of a particle, with or without its support."""
    real = bool(rng.random() < 0.5)
    truth = particle(str(rng.choice(KINDS)), (48, 48), rng, real)
    given = {"support": abs(truth) > 0} if rng.random() < 0.5 else {}
    methods = ("hio:300,er:50", "raar", "er")
    return Experiment(lambda: SinglePattern((48, 48)), truth, given | {"real": real}, methods)


def _image(rng: Rng, shape: Shape) -> Array:
    """Draw a field to test --smooth on: smooth, white noise, white in a strip, or grainy."""
    image, white = diatom(shape), gaussian_signal(shape, rng)
    strip = np.arange(shape[1]) < rng.uniform(0.02, 0.6) * shape[1]
    grain = 10 ** rng.uniform(-1.5, -0.3)
    kinds = (image, image, white, np.where(strip, white, image), image + grain * white)
    return kinds[rng.integers(len(kinds))]


def _smooth(rng: Rng) -> Experiment:
    """Draw an experiment with --smooth: most often one or two masks, or else another model."""
    if rng.random() < 0.4:
        other = (_modulator, _awkward_masks, _near_field, _filters, _matrix)[rng.integers(5)](rng)
        truth, real = other.truth, other.options.get("real")
        truth = _image(rng, truth.shape) if truth.ndim == 2 else diatom(truth.shape)
        options = other.options | {"smooth": True}
        return replace(other, truth=abs(truth) if real else truth, options=options, methods=("ep",))
    shape, real = (int(rng.integers(30, 65)), int(rng.integers(30, 65))), bool(rng.random() < 0.15)
    kind, count = rng.choice(["octanary", "phase", "gaussian", "binary"]), rng.choice([1, 1, 2, 4])
    truth = _image(rng, shape)
    return Experiment(
        lambda: CodedDiffraction(random_masks(kind, (int(count), *shape), rng)),
        truth.real if real else truth,
        {"smooth": True, "real": real},
        ("ep",),
        _OF_A_CAMERA,
    )


_MODELS = {
    "masks": (_masks, 38),
    "modulator": (_modulator, 24),
    "awkward masks": (_awkward_masks, 9),
    "matrix": (_matrix, 12),
    "sparse": (_sparse, 5),
    "filters": (_filters, 7),
    "wavelets": (_wavelets, 3),
    "near field": (_near_field, 9),
    "pattern": (_pattern, 5),
    "smooth": (_smooth, 16),
    "1-D Fourier": (_fourier_line, 2),
}
_MISTAKES = {"none": 60, "wrong operator": 10, "shuffled frames": 10, "early stop": 20}


def _weighted(rng: Rng, weights: dict[str, int]) -> str:
    """Draw one of the names, with a probability in proportion to its weight."""
    return str(rng.choice(list(weights), p=np.divide([*weights.values()], sum(weights.values()))))


def _instrument(rng: Rng, possible: tuple[str, ...]) -> dict[str, float]:
    """Draw no, one or three faults of the instrument, and return their sizes by name.

    The more faults an instrument can have, the likelier it is to have any.
    """
    if rng.random() >= len(possible) / 15:
        return {}
    count = min(3 if rng.random() < 0.15 else 1, len(possible))
    return {str(name): rng.uniform(*_SIZES[name]) for name in rng.choice(possible, count, False)}


def random_case(rng: Rng) -> Case:
    """Draw a whole case: an experiment, its faults or the user's mistake, noise, and a method."""
    model = _weighted(rng, {name: weight for name, (_, weight) in _MODELS.items()})
    experiment, fault = _MODELS[model][0](rng), _weighted(rng, _MISTAKES)
    if faults := _instrument(rng, experiment.faults):
        fault = "several" if len(faults) > 1 else next(iter(faults))
    operator, truth = experiment.draw(), experiment.truth
    if operator.frames == 1:  # a lone frame has nothing to be displaced against
        faults.pop("shifts", None)
    intensities = seen_intensities(operator, truth, faults).astype(float)
    if rng.random() < 0.7:
        exposure = 10 ** rng.uniform(0, 4) / intensities.mean()
        gain = rng.choice([1, 7.3])
        intensities = gain * rng.poisson(exposure * intensities)
        truth = truth * np.sqrt(gain * exposure)

    method = "auto" if rng.random() < 0.45 else str(rng.choice(experiment.methods))
    options = experiment.options | {
        "method": method,
        "origin": "corner",
        "seed": int(rng.integers(1 << 30)),
    }
    if fault == "wrong operator":
        operator = experiment.draw()
    elif fault == "shuffled frames" and len(intensities) > 1:
        some = rng.permutation(len(intensities))[: rng.integers(2, len(intensities) + 1)]
        intensities[some] = intensities[np.roll(some, 1)]
    elif fault == "early stop":
        options["iterations"] = int(rng.integers(1, 16))
    return Case(model, fault, intensities, operator, truth, options)
