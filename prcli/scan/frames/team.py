"""Divides a scan's frames among the workers of a Dask cluster, and survives a worker's loss.

A *share* is the frames of one worker. It is held by a Dask actor: an object that stays on that
worker, and that the client calls directly. A call then takes one round trip, and no array passes
through the scheduler. Dask does not rebuild an actor on another worker, so that is done here.
"""

import contextlib
import gc
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli import __version__
from prcli.arrays import Array
from prcli.dask_client import SAME_PRCLI
from prcli.errors import InputError, MachineError, Resumable
from prcli.scan.frames.store import Answer, Given
from prcli.stopping import abortable
from prcli.watcher import Watcher

# Takes the frames of a share, and returns what the worker calls to make the object that it keeps.
Recipe = Callable[[Array], Callable[[], Any]]

_POLL_SECONDS = 0.25
_RESTART_SECONDS = 15  # to wait for a worker when none is left, since Dask restarts one that dies
_MOST_TAKEOVERS = 4  # in one call; more mean that the work itself kills the workers


class ClusterLost(MachineError, Resumable):
    """The error that the scheduler is gone, or that all its workers are."""


class _WorkerLost(Exception):
    """Raised when a worker has died or left, so that its share must go to the others."""


class Keeper:
    """The Dask actor, which keeps one object on a worker and calls functions on it."""

    def __init__(self, version: str, make: Callable[[], Any]) -> None:
        if version != __version__:
            raise MachineError(f"It has prcli {__version__}. It needs {version} installed.")
        self._kept = make()

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer | Exception:
        """Return function(kept object, *arguments), or the exception that it raises.

        Any exception that the client sees raised is then known to come from Dask.
        """
        try:
            return function(self._kept, *arguments)
        except Exception as error:
            return error


@dataclass(eq=False)
class _Share:
    """The frames that one worker holds, and the actor through which they are reached."""

    frames: Array  # ascending
    worker: str
    future: Any  # of the actor, which lives as long as this does
    actor: Any = None


class Team:
    """The workers that hold a scan. Each has a compact part, in proportion to its threads."""

    def __init__(self, client: Any, positions: Array, recipe: Recipe, watcher: Watcher) -> None:
        self._client, self._positions, self._watcher = client, positions, watcher
        self._recipe, self._lost = recipe, set[str]()
        self._shares: list[_Share] = []
        self._share_out(np.arange(len(positions)))

    def map(
        self, function: Callable[..., Answer], frames: Array, given: Given
    ) -> list[tuple[Array, Answer]]:
        """Call function(kept object, frames, *given(rows)) for each share that has some `frames`.

        The function gets the frames as its share numbers them, from 0. Return each share's rows of
        `frames`, with its answer. If a worker is lost, others take over its frames and repeat its
        call.
        """
        answers: list[tuple[Array, Answer]] = []
        shares = self._shares
        gc.collect(1)  # Dask leaves the arrays of the last call in reference cycles
        with abortable():
            for _ in range(_MOST_TAKEOVERS + 1):
                calls, lost = self._send(shares, function, frames, given)
                for share, rows, call in calls:
                    done = sum(len(rows) for rows, _ in answers)
                    try:
                        answers.append((rows, self._answer(share, call, done, len(frames))))
                    except _WorkerLost:
                        lost.append(share)
                if not lost:
                    return answers
                shares = self._take_over(lost)
        raise ClusterLost(
            "Each Dask worker that takes this scan's frames dies.\n"
            "See the workers' logs. If they lack memory, raise --memory-limit of `dask worker`."
        )

    def close(self) -> None:
        """Have the workers drop their frames."""
        for share in self._shares:
            share.future.release()
        self._shares = []

    def _send(
        self, shares: list[_Share], function: Callable[..., Any], frames: Array, given: Given
    ) -> tuple[list[tuple[_Share, Array, Any]], list[_Share]]:
        """Start the function on each share that has some of the frames, without waiting.

        Return the calls, each with its share and rows, and the shares whose workers are lost.
        """
        calls, lost, done = [], [], 0
        for share in shares:
            if len(rows := np.flatnonzero(np.isin(frames, share.frames))):
                arguments = (np.searchsorted(share.frames, frames[rows]), *given(rows))
                try:
                    actor = self._actor(share, done, len(frames))
                    calls.append((share, rows, actor.call(function, *arguments)))
                except _WorkerLost:
                    lost.append(share)
                except (RuntimeError, ValueError):  # which Dask raises if it knows of the loss
                    if share.actor is None or share.future.status == "finished":
                        raise
                    lost.append(share)
                done += len(rows)
        return calls, lost

    def _actor(self, share: _Share, done: int, total: int) -> Any:
        """Return a share's actor, waiting until it is made, which may mean reading its frames."""
        while share.actor is None:
            try:
                share.actor = share.future.result(timeout=_POLL_SECONDS)
            except Exception as error:
                if share.worker not in self._threads():
                    raise _WorkerLost from None
                if share.future.status == "error":
                    raise _on_worker(error, share.worker) from None
                self._watcher.frames_done(done, total)
        return share.actor

    def _answer(self, share: _Share, call: Any, done: int, total: int) -> Any:
        """Wait for a call and return its answer. Raise _WorkerLost if its worker is gone."""
        while True:
            finished = call.done()
            try:
                answer = call.result(timeout=_POLL_SECONDS)
                break
            except Exception:
                if finished or share.future.status != "finished":
                    raise _WorkerLost from None
                self._watcher.frames_done(done, total)
        if isinstance(answer, Exception):
            raise _on_worker(answer, share.worker)
        return answer

    def _take_over(self, lost: list[_Share]) -> list[_Share]:
        """Give the frames of lost shares to other workers, and return the new shares."""
        for worker in dict.fromkeys(share.worker for share in lost):
            self._watcher.note(f"Lost the Dask worker {worker}. Handing its frames to the others.")
            self._lost.add(worker)
        self._shares = [share for share in self._shares if share not in lost]
        return self._share_out(np.sort(np.concatenate([share.frames for share in lost])))

    def _share_out(self, frames: Array) -> list[_Share]:
        """Divide frames among the idle workers, or all if none is idle. Return the new shares."""
        deadline = time.monotonic() + _RESTART_SECONDS
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise ClusterLost(
                    "No Dask worker is left that answers. This machine must be able to connect to"
                    " the workers themselves, and not only to the scheduler."
                )
            time.sleep(_POLL_SECONDS)
        busy = {share.worker for share in self._shares}
        idle = {worker: count for worker, count in threads.items() if worker not in busy}
        shares = []
        for worker, own in compact_parts(frames, self._positions, idle or threads).items():
            with self._reaching_scheduler():
                future = self._client.submit(
                    Keeper, __version__, self._recipe(own), actor=True, workers=[worker], pure=False
                )
            shares.append(_Share(own, worker, future))
        self._shares = [*self._shares, *shares]
        return shares

    def _threads(self) -> dict[str, int]:
        """Return the number of threads of each worker that can be used, by its address."""
        with self._reaching_scheduler():
            threads = self._client.nthreads()
        return {worker: threads[worker] for worker in sorted(threads) if worker not in self._lost}

    @contextlib.contextmanager
    def _reaching_scheduler(self) -> Iterator[None]:
        """Turn any failure to reach the scheduler into ClusterLost."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Dask raises many kinds, according to when it noticed
            raise ClusterLost("Lost the Dask scheduler.") from error


def _on_worker(error: Exception, worker: str) -> Exception:
    """Reword an error from a worker so that it names that worker, if prcli can explain it."""
    if isinstance(error, InputError):
        remedy = "Each worker must find the input files under the same paths as this machine."
        return InputError(f"On the Dask worker {worker}: {error}\n{remedy}")
    if isinstance(error, ImportError | AttributeError):
        return MachineError(f"The Dask worker {worker} cannot run a scan ({error}). {SAME_PRCLI}")
    if isinstance(error, OSError):
        return MachineError(f"On the Dask worker {worker}: {error}")
    return error


def compact_parts(frames: Array, positions: Array, weights: Mapping[str, int]) -> dict[str, Array]:
    """Divide the frames in proportion to the weights, by recursive coordinate bisection.

    Each cut runs across the longer side, which keeps the parts' boxes in the field small.
    """
    names = list(weights)
    if not len(frames):
        return {}
    if len(names) == 1:
        return {names[0]: np.sort(frames)}
    places, half = positions[frames], len(names) // 2
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    first, second = (
        {name: weights[name] for name in side} for side in (names[:half], names[half:])
    )
    cut = round(len(frames) * sum(first.values()) / sum(weights.values()))
    parts = compact_parts(frames[order[:cut]], positions, first)
    return parts | compact_parts(frames[order[cut:]], positions, second)
