"""The experiments of Netrapalli, Jain and Sanghavi (2015), §6."""

import numpy as np

from prcli.operators.matrix import Matrix
from prcli.simulate.matrices import gaussian_matrix
from prcli.simulate.signals import gaussian_signal
from prcli.studies.base import Findings, Plot, Run, Table
from prcli.studies.trials import Trial


def decay(run: Run) -> Findings:
    """Figure 3b: n = 64 and m = 6n."""
    passes = 100
    logs: dict[str, list[object]] = {"altmin": [], "auto": []}
    for rng in run.rngs("decay"):
        trial = Trial(Matrix(gaussian_matrix(384, 64, rng)), gaussian_signal((64,), rng))
        for method, init in (("altmin", "spectral"), ("auto", None)):
            log = trial.solve(method, init=init, iterations=passes, tol=1e-14).residuals
            logs[method].append(np.pad(log, (0, passes - len(log)), "edge"))
    medians = [np.median(np.array(each), axis=0) for each in logs.values()]
    rows = [[at + 1, *(median[at] for median in medians)] for at in range(9, passes, 10)]
    table = Table("Median residual", ["pass", *logs], rows)
    return Findings([table], [Plot.of(table, "residual", log="y")])
