"""Records the fields and verdicts of seeded cases, to show that a restructuring changes none.

python -m benchmarks.recorded before.npz             # on the old code
python -m benchmarks.recorded after.npz before.npz   # on the new code, and compare
"""

import json
import sys

import numpy as np

import prcli
from prcli.arrays import distance
from prcli.simulate.objects import diatom
from prcli.studies.scan_cases import random_scan
from prcli.studies.verdict_cases import random_case

STACKS, SCANS = 160, 24
SAME = 1e-3  # a relative distance between fields, which leaves room for another order of sums


def random_cases():
    for seed in range(STACKS):
        case = random_case(np.random.default_rng([20, seed]))
        yield f"{case.model} {seed}", case.intensities, case.operator, case.options
    for seed in range(SCANS):
        case = random_scan(np.random.default_rng([20, seed]))
        yield f"scan {seed}", case.intensities, case.scan, case.options


def chosen_cases():
    """Yield the models and options that the studies never draw."""
    rng, field = np.random.default_rng(20), diatom((40, 45))

    def counts(operator, field, photons=1000):
        light = abs(operator.forward(field)) ** 2
        return rng.poisson(light * photons / light.mean()).astype(float)

    masks = prcli.CodedDiffraction(np.exp(2j * np.pi * rng.random((6, 40, 45))))
    frames = counts(masks, field)
    centred = np.fft.fftshift(frames, (1, 2))
    yield "centred", centred, masks, {"truth": field}
    yield "centred with a start", centred, masks, {"init": 30 * field}
    yield "centred and nonnegative", centred, masks, {"nonnegative": True}
    yield "flipped", frames[:, ::-1], masks, {"orientation": "auto"}
    frames *= rng.uniform(0.8, 1.2, (6, 1, 1))
    frames[rng.random(frames.shape) < 0.001] = 1e5
    yield "hot pixels and exposures", frames, masks, {}
    two = prcli.CodedDiffraction(masks.masks[:2])
    yield "smooth with hot pixels and exposures", frames[:2], two, {"smooth": True}

    plane = prcli.NearField((40, 45), 1e-3, 650e-9, 5e-6)
    yield "hologram", counts(plane, field), plane, {"smooth": True}
    yield (
        "focused hologram",
        counts(plane, field),
        plane,
        {"smooth": True, "calibrate": "distances"},
    )
    lens = prcli.NearField((40, 40), [-2e-6, -1e-6, 0, 1e-6, 2e-6], 520e-9, 130e-9, na=0.85)
    point = np.fft.fftshift(np.fft.ifft2(lens.space.aperture))
    yield "pupil", counts(lens, point, 100) + 300, lens, {}
    padded = prcli.NearField((32, 37), [4e-4, 7e-4, 1e-3, 1.6e-3], 650e-9, 5e-6, padding=4)
    yield "padded", counts(padded, field)[:, :32, :37], padded, {}

    matrix = prcli.Matrix(rng.integers(256, size=(200, 16)), phase_levels=256)
    shots = [counts(matrix, np.exp(2j * np.pi * rng.random(16))) + 100 for _ in range(10)]
    yield "shots", np.array(shots), matrix, {}


def record():
    fields, verdicts = {}, {}
    for name, intensities, operator, options in (*random_cases(), *chosen_cases()):
        try:
            result = prcli.reconstruct(intensities, operator, threads=1, **options)
        except prcli.InputError as error:
            fields[name], verdicts[name] = np.ones(1), {"refused": str(error)}
            continue
        fields[name] = result.field
        verdicts[name] = {
            "verdict": result.verdict,
            "reason": result.reason,
            "remarks": sorted((*result.notes, *result.warnings)),
            "keys": sorted((*result.facts, *result.arrays, *result.history)),
        }
    return fields, verdicts


def main(target, earlier=None):
    fields, verdicts = record()
    np.savez(target, verdicts=json.dumps(verdicts), **fields)
    if earlier is None:
        return
    stored = np.load(earlier)
    before, changed = json.loads(str(stored["verdicts"])), 0
    for name, field in fields.items():
        apart = distance(field, stored[name]) if field.shape == stored[name].shape else np.inf
        if apart > SAME or verdicts[name] != before[name]:
            changed += 1
            print(f"{name}: the fields are {apart:.2g} apart")
            for key, value in verdicts[name].items():
                if value != before[name].get(key):
                    print(f"  was {before[name].get(key)}\n  now {value}")
    identical = sum(np.array_equal(field, stored[name]) for name, field in fields.items())
    print(f"Of {len(fields)} cases, {changed} have changed, and {identical} fields are identical.")


if __name__ == "__main__":
    main(*sys.argv[1:])
