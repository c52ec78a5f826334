"""Reconstructs from files: read, clean, build the operator, solve, judge and write."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from prcli.commands.checkpoints import Checkpoints
from prcli.commands.resuming import Earlier, earlier_work
from prcli.commands.signals import Signals
from prcli.commands.writing import completed_outputs, write
from prcli.files.handles import unpacking_once
from prcli.files.output.names import Outputs
from prcli.files.output.provenance import Provenance, checksum
from prcli.kernels.threads import in_background
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.running import run
from prcli.pipeline.setup import Setup
from prcli.result import Result
from prcli.watcher import Watcher


@dataclass(frozen=True)
class Caller:
    """What a run needs from its caller: the command line, and the means to follow and stop it."""

    command: str
    watcher: Watcher
    signals: Signals
    checkpoint_every: float


def reconstruct_files(
    inputs: Sequence[str], setup: Setup, outputs: Outputs, caller: Caller
) -> tuple[Result, Earlier]:
    """Reconstruct the inputs and write the outputs, resuming earlier work where there is any.

    Return the result, and what an earlier run had left. The caller must hold `outputs.lock()`.
    After a signal, the verdict may be INTERRUPTED.
    """
    every, signals, watcher = caller.checkpoint_every, caller.signals, caller.watcher
    with unpacking_once(), read(setup := setup.for_inputs(inputs), inputs) as stored:
        files = setup.files
        with in_background(lambda: setup.checksums) as known:
            frames = clean(setup, stored, watcher)
            outputs.protect((*frames.files, *files))
            watcher.turn_to("taking the inputs' checksums")
            sums = {str(path): checksum(path) for path in frames.files if path not in files}
        settings = setup.settings.options()
        provenance = Provenance(caller.command, list(inputs), settings, sums | known.result())
        earlier = earlier_work(outputs, provenance)
        if earlier is Earlier.FINISHED:
            return completed_outputs(outputs, provenance), earlier
        work = build(setup, frames, watcher)

    with closing(Checkpoints(outputs.checkpoint, provenance, every, signals, watcher)) as records:
        if earlier is Earlier.CHECKPOINT:
            records.load()
        with signals.deferred():
            result = setup.finished(run(work, watcher, records))
            watcher.turn_to("writing the result")
            write(outputs, result, provenance)
    return result, earlier
