"""Captures what libraries log, since some report a damaged file only in that way."""

import contextlib
import logging
import warnings
from collections.abc import Iterator


class _Collector(logging.Handler):
    """A logging handler that keeps the text of warnings and errors in a list."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Append a log record's text to `messages`."""
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def library_log(name: str) -> Iterator[list[str]]:
    """Collect a library's logged warnings and errors in a list, and keep them off the terminal."""
    logger, collector = logging.getLogger(name), _Collector()
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(collector)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.propagate = propagate
