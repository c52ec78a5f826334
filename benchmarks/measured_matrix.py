"""How honest the verdict is on a measured diffuser.

Give the folder that holds matMeas.mat and X_16f_64d_20N.mat, from jysru/pim_methods. The truth is
the phases that the modulator was told to show, so it includes the modulator's own error.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import prcli
from benchmarks.measure import PRCLI, error_at_any_scale, print_table, run


def main(data):
    shots, matrix = Path(data, "matMeas.mat"), Path(data, "X_16f_64d_20N.mat")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.h5")
        command = PRCLI, "reconstruct", "--matrix", matrix, f"{shots}::B", "-o", output, "--json"
        judged = run(*command, codes=(0, 3)).json["shots"]
        fields = prcli.load(output).field
    errors, wrong = [], []
    for shot, field, phases in zip(judged, fields, loadmat(shots)["A"], strict=True):
        if np.isfinite(field).all() and field.any():
            errors.append(error_at_any_scale(field, np.exp(1j * phases)))
        if shot["verdict"] == "recovered":
            wrong.append(errors[-1] > max(0.1, 2 * shot["estimated_error"]))
    header = "shots", "median error", "called `recovered`", "of those, wrong"
    row = len(errors), f"{np.median(errors):.3f}", len(wrong), sum(wrong)
    print_table("A measured matrix", header, [row])


if __name__ == "__main__":
    main(*sys.argv[1:])
