"""The connection to a Dask cluster, for a batch or for one large scan. Dask is imported on use."""

import contextlib
import importlib
import logging
import signal
import warnings
from collections.abc import Iterator
from typing import Any

from prcli import __version__
from prcli.errors import InputError

SAME_PRCLI = f"The scheduler and the workers need prcli {__version__} installed."
_CONNECTION_SECONDS = 5


@contextlib.contextmanager
def connected(address: str, **options: Any) -> Iterator[Any]:
    """Yield a client of the scheduler at this address, made with these options."""
    distributed = optional("distributed", "--scheduler")
    with quietly():
        try:
            client = distributed.Client(address, timeout=_CONNECTION_SECONDS, **options)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address}.\n"
                "Start one with `dask scheduler`, and give its address, as in tcp://node1:8786."
            ) from error
        with contextlib.closing(client):
            yield client


def optional(name: str, option: str) -> Any:
    """Import a module of the extra `cluster`, or explain that `option` needs it installed."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{option} needs Dask. Install it: pip install 'prcli[cluster]'") from None
    finally:  # importing dask-jobqueue makes Ctrl-C exit at once, and with code 0
        if signal.getsignal(signal.SIGINT) != on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence logging and warnings, since Dask logs tracebacks for errors that prcli explains."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
