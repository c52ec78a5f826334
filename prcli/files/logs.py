"""Libraries that only log a fault are listened to, and kept off the terminal."""

import contextlib
import logging
import warnings
from collections.abc import Iterator


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextlib.contextmanager
def library_log(name: str) -> Iterator[list[str]]:
    """Collect the warnings and errors that a library logs."""
    logger, collector = logging.getLogger(name), _Collector()
    propagate, logger.propagate = logger.propagate, False
    logger.addHandler(collector)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield collector.messages
    finally:
        logger.removeHandler(collector)
        logger.propagate = propagate
