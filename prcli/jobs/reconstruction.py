"""The road that data take: read, clean, build the operator, solve, judge, write."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prcli.files.outputs import Outputs
from prcli.files.provenance import Provenance
from prcli.jobs.channels import joined
from prcli.jobs.setup import Setup
from prcli.jobs.solving import Request, solve
from prcli.jobs.writing import write_outputs
from prcli.result import Result
from prcli.watcher import Watcher


def reconstruct_files(
    inputs: Sequence[str], setup: Setup, outputs: Outputs, command: str, watcher: Watcher
) -> Result:
    outputs.check()
    setup = setup.for_inputs(inputs)
    frames = setup.read_frames(inputs)
    files = (*frames.files, *setup.files)
    outputs.protect(files)
    provenance = Provenance.of(command, inputs, setup.settings.options(), files)

    requests = list(setup.requests(inputs, frames))
    result = _solved(requests, watcher)

    result = replace(
        result,
        facts=result.facts | setup.geometry(frames, requests[0].operator),
        notes=(*setup.model.notes, *frames.notes, *result.notes),
        warnings=(*frames.warnings, *result.warnings),
    )
    write_outputs(outputs, result, provenance)
    return result


def _solved(requests: list[Request], watcher: Watcher) -> Result:
    if len(requests) == 1:
        return solve(requests[0], watcher)
    energies = [float(np.nansum(request.intensities, dtype=float)) for request in requests]
    return joined([solve(request, watcher) for request in requests], energies)
