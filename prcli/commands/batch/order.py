"""The messages between a batch and its workers, which hold only paths, settings and numbers."""

import dataclasses
import enum
import uuid
from dataclasses import dataclass
from pathlib import Path

from prcli.files.output.names import Outputs, Stamp
from prcli.files.output.summary import ERROR, SummaryRow
from prcli.result import INTERRUPTED
from prcli.settings import Settings


@dataclass(frozen=True)
class BatchItem:
    """One scan of a batch: its input, and the name of its outputs."""

    given: str  # as the user wrote it
    path: str  # the same, made absolute
    name: str  # of its outputs
    outdated: frozenset[Stamp] = frozenset()  # older outputs that --overwrite replaces

    def row(self, message: str, verdict: str = ERROR) -> SummaryRow:
        """Return this scan's row of the summary, with a message and a verdict but no figures."""
        return SummaryRow(self.given, verdict, message=message, name=self.name, path=self.path)

    def stopped(self) -> "Reply":
        """Return the reply that says that a signal stopped this scan."""
        return Reply(ScanStatus.STOPPED, self.row("A signal stopped the run.", INTERRUPTED))


@dataclass(frozen=True)
class Order:
    """The settings and output options that all scans of a batch share."""

    settings: Settings
    folder: Path
    command: str
    checkpoint_every: float
    tiff: bool = False
    overwrite: bool = False
    resume: bool = True
    home: Path = dataclasses.field(default_factory=Path.cwd)  # relative paths start here
    batch: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def outputs(self, scan: BatchItem) -> Outputs:
        """Return a scan's output files.

        They always resume this batch's own work, since a scan may be handed out several times.
        """
        path = self.folder / f"{scan.name}.h5"
        return Outputs(
            path, self.tiff, self.overwrite, resume=True, in_batch=True, outdated=scan.outdated
        )


class ScanStatus(enum.Enum):
    """How one attempt at a scan ended."""

    DONE = enum.auto()  # the row has a verdict, or says what is wrong with the scan
    SKIPPED = enum.auto()  # an earlier batch finished it
    CONFLICT = enum.auto()  # a different run's files have its name
    STOPPED = enum.auto()  # by a signal
    LOST = enum.auto()  # its worker died or ran out of memory
    BAD_SETUP = enum.auto()  # the options or shared files are wrong, so all scans would fail
    BAD_MACHINE = enum.auto()  # the machine is at fault, so all scans would fail


@dataclass(frozen=True)
class Reply:
    """A worker's answer for one scan: how the attempt ended, and its row of the summary."""

    status: ScanStatus
    row: SummaryRow
