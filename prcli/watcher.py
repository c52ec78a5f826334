"""How a run tells whoever started it what is going on."""

from collections.abc import Mapping


class Watcher:
    """Hears nothing. The command line's watchers show progress."""

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Called between passes, a few times a second."""

    def trial(self, case: str, number: int, trials: int) -> None:
        """Called as a study begins a trial."""

    def scans(self, done: int, total: int, verdicts: Mapping[str, int]) -> None:
        """Called a few times a second during a batch."""

    def note(self, text: str) -> None:
        """Called with a fact that the user may want to know."""
