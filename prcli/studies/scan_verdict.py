"""How often the verdict on a scan is right, on simulations whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.api import reconstruct
from prcli.arrays import Array
from prcli.errors import InputError
from prcli.operators.scan import AXES, Scan
from prcli.result import RECOVERED, VERDICTS
from prcli.scan.verdict.alignment import placed
from prcli.simulate import scan as simulated
from prcli.simulate.objects import diatom
from prcli.studies.base import Cell, Findings, Plot, Run, Table
from prcli.studies.verdict import Tried

_ACCURATE = 0.05
_REFUSED = "refused"
_FRAMES = ((32, 32), (32, 32), (40, 40), (30, 36))
_NEAR = {"distance": 2e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
_HARMLESS = ("none", "other axes", "raster", "two modes", "exposures", "background", "few photons")
_HARMFUL = ("wrong units", "shuffled", "some shuffled", "little overlap", "early stop")


@dataclass(frozen=True, eq=False)
class ScanCase:
    kind: str
    fault: str
    intensities: Array
    scan: Scan
    truth: Array
    options: dict[str, Any]


def random_scan(rng: np.random.Generator) -> ScanCase:
    kind, fault = str(rng.choice(simulated.KINDS)), str(rng.choice(_HARMLESS + _HARMFUL))
    frame = _FRAMES[rng.integers(len(_FRAMES))]
    overlap = rng.uniform(-0.2, 0.4) if fault == "little overlap" else rng.uniform(0.65, 0.8)
    step = (1 - overlap) * simulated.probe_width(kind, frame)
    shape = tuple(n + int(step * rng.uniform(8, 11)) for n in frame)
    positions = simulated.covering(shape, frame, step, 0)
    if fault == "raster":
        positions = np.indices((9, 8)).reshape(2, -1).T * float(int(0.98 * step) or 1)
    truth = _object(shape, rng)
    modes = [simulated.aberrated_probe(kind, frame, rng, rng.uniform(0.1, 0.8))]
    if fault == "two modes":
        modes.append(np.roll(modes[0], 1, rng.integers(2)) * 0.7)
    light: dict[str, Any] = _NEAR if kind == "near" else {}
    frames = Scan(positions, np.array(modes), field_shape=shape, **light).intensities(truth)
    frames *= 10 ** rng.uniform(*(0, 1.5) if fault == "few photons" else (2, 4)) / frames.mean()
    if fault == "exposures":
        frames *= rng.uniform(0.8, 1.2, (len(frames), 1, 1))
    if fault == "background":
        frames += rng.uniform(0.01, 0.1) * frames.mean()
    stated = positions + rng.uniform(0, 0.7) * rng.normal(size=positions.shape)
    stated = positions if fault == "raster" else _misstated(stated, fault, rng)
    options = {"iterations": int(2 ** rng.uniform(0, 6))} if fault == "early stop" else {}
    scan = Scan(stated, shape=frame, **light)
    return ScanCase(kind, fault, rng.poisson(frames), scan, truth, options)


def _object(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return part of a diatom, weakened by a random amount, on a film."""
    whole = diatom((192, 192)) if max(shape) <= 192 else diatom(shape)
    top, left = (rng.integers(n - own + 1) for n, own in zip(whole.shape, shape, strict=True))
    part, strength = whole[top : top + shape[0], left : left + shape[1]], rng.uniform(0.3, 1)
    phase = np.unwrap(np.unwrap(np.angle(part), axis=0), axis=1)
    return simulated.on_a_film(abs(part) ** strength * np.exp(1j * strength * phase), rng)


def _misstated(positions: Array, fault: str, rng: np.random.Generator) -> Array:
    if fault == "wrong units":
        return np.asarray(positions * rng.choice([1e-3, 0.1, 0.5, 0.7, 1.4, 2, 2.54, 1e3]))
    if fault == "other axes":
        return Scan(positions, shape=(8, 8)).along(AXES[rng.integers(1, len(AXES))])
    if fault in ("shuffled", "some shuffled"):
        share = 1 if fault == "shuffled" else rng.uniform(0.05, 0.4)
        some = rng.permutation(len(positions))[: max(int(share * len(positions)), 2)]
        positions[some] = positions[np.roll(some, 1)]
    return positions


def try_scan(case: ScanCase) -> Tried:
    try:
        result = reconstruct(case.intensities, case.scan, threads=1, **case.options)
    except InputError as error:
        return Tried(case.kind, case.fault, "auto", _REFUSED, np.inf, None, str(error))
    match = placed(result.field, result.arrays["lit"], case.truth, case.kind != "near")
    judged = result.verdict, match.error, result.estimated_error, result.reason
    return Tried(case.kind, case.fault, "auto", *judged)


def verdicts(run: Run) -> Findings:
    tried = [try_scan(random_scan(rng)) for rng in run.rngs("scan")]
    header = ("scans", *VERDICTS, _REFUSED, "wrongly recovered", "accurate", "of those, recovered")
    tables = []
    for key, title in (("fault", "fault"), ("model", "probe")):
        names = sorted({getattr(case, key) for case in tried})
        groups = {name: [case for case in tried if getattr(case, key) == name] for name in names}
        rows = [(name, *_counts(group)) for name, group in (groups | {"all": tried}).items()]
        tables.append(Table(f"Verdicts by {title}", (title, *header), rows))
    pairs = sorted((case.estimate, case.error) for case in tried if case.estimate)
    curves = {"error": ([at for at, _ in pairs], [error for _, error in pairs])}
    plot = Plot("The error of recovered fields", "estimated error", "error", curves, log="xy")
    note = (
        "Wrongly recovered: an error above 0.1 and twice its estimate."
        f" Accurate: an error below {_ACCURATE} where the field is lit."
    )
    return Findings(tables, [plot], [note])


def _counts(cases: Sequence[Tried]) -> list[Cell]:
    good = [case.verdict == RECOVERED for case in cases if case.error < _ACCURATE]
    verdicts = [sum(case.verdict == each for case in cases) for each in (*VERDICTS, _REFUSED)]
    return [len(cases), *verdicts, sum(case.misleads for case in cases), len(good), sum(good)]
