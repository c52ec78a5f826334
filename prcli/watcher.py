"""How a run tells whoever started it what is going on."""


class Watcher:
    """Hears nothing. The command line's watchers show progress."""

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Called between passes, a few times a second."""

    def trial(self, case: str, number: int, trials: int) -> None:
        """Called as a study begins a trial."""

    def note(self, text: str) -> None:
        """Called with a fact that the user may want to know."""
