"""What travels to a worker and back: paths, settings and a few numbers."""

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
    given: str  # as the user wrote it
    path: str  # the same, made absolute
    name: str  # of its outputs
    outdated: frozenset[Stamp] = frozenset()  # what --overwrite found under that name

    def row(self, message: str, verdict: str = ERROR) -> SummaryRow:
        """Describe a scan that has no result."""
        return SummaryRow(self.given, verdict, message=message, name=self.name, path=self.path)

    def stopped(self) -> "Reply":
        return Reply(ScanStatus.STOPPED, self.row("A signal stopped the run.", INTERRUPTED))


@dataclass(frozen=True)
class Order:
    """All that the scans of a batch have in common."""

    settings: Settings
    folder: Path
    command: str
    checkpoint_every: float
    tiff: bool = False
    overwrite: bool = False
    resume: bool = True
    home: Path = dataclasses.field(default_factory=Path.cwd)  # of relative paths
    batch: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def outputs(self, scan: BatchItem) -> Outputs:
        """A scan may be handed out several times, so it always resumes this batch's own work."""
        path = self.folder / f"{scan.name}.h5"
        return Outputs(
            path, self.tiff, self.overwrite, resume=True, in_batch=True, outdated=scan.outdated
        )


class ScanStatus(enum.Enum):
    DONE = enum.auto()  # the row has a verdict, or says what is wrong with the scan
    SKIPPED = enum.auto()  # an earlier batch finished it
    CONFLICT = enum.auto()  # its name holds other work
    STOPPED = enum.auto()  # by a signal
    LOST = enum.auto()  # with its worker
    BAD_SETUP = enum.auto()  # no other scan would fare better
    BAD_MACHINE = enum.auto()  # likewise


@dataclass(frozen=True)
class Reply:
    status: ScanStatus
    row: SummaryRow
