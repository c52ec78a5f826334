"""What equal phases and the penalty for a sparse field do for PhaseCut."""

import time

import numpy as np

import prcli
from benchmarks.measure import print_table
from prcli.quality.alignment import error_of


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def symmetric(size=64, filters=6):
    rng, mirror = np.random.default_rng(0), -np.arange(size) % size
    field, responses = normal(rng, size), normal(rng, filters, size)
    field, operator = field + field[mirror], prcli.FilterBank(responses + responses[:, mirror])
    labels = 1 + np.minimum(np.arange(size), mirror) + size * np.arange(filters)[:, None]
    rows = []
    for name, given in (("warming up", None), ("without", None), ("with", labels)):
        began = time.process_time()
        data = abs(operator.forward(field)) ** 2
        result = prcli.reconstruct(data, operator, "phasecut", equal_phases=given, threads=1)
        figures = result.seconds, time.process_time() - began, error_of(result.field, field)
        rows.append((name, *(f"{each:.2g}" for each in figures)))
    header = "equal phases", "solving, s", "with the verdict, s", "error"
    print_table(
        f"A symmetric signal of {size} values, through {filters} even filters", header, rows[1:]
    )


def sparse(size=24, nonzero=2, trials=10):
    """The methods are not told how many values are nonzero, and nothing refines their fields."""
    methods = {
        "phasecut": ("phasecut", {"refine": 0}),
        "l1=0.001": ("phasecut", {"refine": 0, "l1": 0.001}),
        "l1=0.01": ("phasecut", {"refine": 0, "l1": 0.01}),
        "cprl": ("cprl", {"refit": False}),
    }
    rows = []
    for count in (20, 36, 48, 96):
        errors = {name: [] for name in methods}
        for trial in range(trials):
            rng = np.random.default_rng([count, trial])
            matrix = normal(rng, count, size)
            field = normal(rng, size) * (rng.permutation(size) < nonzero)
            for name, (method, options) in methods.items():
                if name != "phasecut" or count > size:
                    data, operator = abs(matrix @ field) ** 2, prcli.Matrix(matrix)
                    result = prcli.reconstruct(data, operator, method, options=options, threads=1)
                    errors[name].append(error_of(result.field, field))
        rows.append(
            (count, *(f"{np.median(each):.2g}" if each else "-" for each in errors.values()))
        )
    print_table(f"Median error for {nonzero} of {size} values", ("measurements", *methods), rows)


if __name__ == "__main__":
    symmetric()
    sparse()
