"""Prepares a scan's frames for the solvers: survey them, find the lost ones, and pack them."""

import contextlib
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.dask_client import connected
from prcli.detector.frames import Frames
from prcli.detector.origin import CENTER
from prcli.detector.scans.reader import FrameReader
from prcli.errors import InputError
from prcli.footprints import DASK_CLIENT
from prcli.operators.scan import Scan
from prcli.problem.noise import Detector
from prcli.problem.resampling import SAMPLE_SIZE
from prcli.scan.frames.cache import Cache
from prcli.scan.frames.keeping import Keeping, OnCluster, OnThisMachine
from prcli.scan.frames.packing import Packing, stored_type
from prcli.scan.frames.scratch import scratch_folder
from prcli.scan.frames.store import InMemory
from prcli.scan.lost_frames import LostFrames, typical_amplitudes
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.room import Room
from prcli.settings import Settings
from prcli.solvers.registry import OwnMethod
from prcli.watcher import Watcher

LEAST_FRAMES = 4


@dataclass(frozen=True, eq=False)
class PackedScan:
    """A scan that is ready to solve: its problem, its suspected lost frames and its detector."""

    problem: ScanProblem  # with all frames, including the lost ones
    suspects: LostFrames
    detector: Detector  # in the user's units


def require_resources(settings: Settings) -> None:
    """Refuse a wrong --scheduler or --scratch at once, since reading a scan may take minutes."""
    if address := settings.solver.scheduler:  # its workers have their own scratch folders
        with connected(address, set_as_default=False):
            return
    scratch_folder(settings.detector.scratch)


def packed_scan(
    reader: FrameReader,
    frames: Frames,
    scan: Scan,
    room: Room,
    settings: Settings,
    watcher: Watcher,
    held: contextlib.ExitStack,
) -> PackedScan:
    """Read all frames, find the lost frames and faulty pixels, and pack them into a store.

    The scratch file, or the connection to the cluster, lasts until `held` is closed.
    """
    solver, sample, every = settings.solver, frames.intensities, np.arange(scan.frames)
    dtype = np.complex128 if solver.is_double() else np.complex64
    keeping: Keeping = OnThisMachine(reader, room, settings.detector, watcher, held)
    if solver.scheduler:
        room.hold_frames(DASK_CLIENT)
        client = _client_with_workers(solver.scheduler, watcher, held)
        keeping = OnCluster(reader, room, settings.detector, watcher, held, client, scan.positions)
    room.expect_reading(reader.block_memory)
    seems_counted = all(np.array_equal(each, np.rint(each), equal_nan=True) for each in sample)
    keeping.require_space(stored_type(seems_counted, dtype).itemsize)

    watcher.turn_to("looking for lost frames and faulty pixels")
    typical = typical_amplitudes(sample)
    survey = keeping.survey(every, typical, room.threads)
    suspects = LostFrames(survey, scan.positions)
    if isinstance(solver.method, OwnMethod):  # a user's own method gets all frames
        suspects.lost[:] = False
    if len(kept := every[~suspects.lost]) < LEAST_FRAMES:
        raise InputError(
            f"Only {len(kept)} frame(s) of {frames.name} show the beam, and a scan needs"
            f" {LEAST_FRAMES}.\nCheck that the shutter was open."
        )
    sound = keeping.survey(kept, typical, room.threads) if suspects.lost.any() else survey
    amplitudes = _some_amplitudes(sample, np.flatnonzero(~suspects.lost[frames.sampled]))
    detector = Detector.of_sample(amplitudes, 1.0, solver.noise, solver.gain)

    watcher.turn_to("packing the frames")
    centred = frames.origin == CENTER
    packing = Packing.of(survey, sound, scan.response, dtype, centred, detector.photon)
    store = keeping.store(packing, room.threads)
    cached = 0 if isinstance(store, InMemory) else room.hold_cache(packing.frame_bytes)
    problem = ScanProblem(store, Cache(store, cached) if cached else None, room, every)
    return PackedScan(problem, suspects, detector)


def _client_with_workers(address: str, watcher: Watcher, held: contextlib.ExitStack) -> Any:
    """Connect to a Dask scheduler, and wait until it has at least one worker."""
    # Dask calls an actor through the default client.
    client = held.enter_context(connected(address, set_as_default=True, direct_to_workers=True))
    if not client.nthreads():
        watcher.note(f"Waiting for workers. Start them with: dask worker {address}")
    while not client.nthreads():
        time.sleep(1)
    return client


def _some_amplitudes(intensities: Array, kept: Array) -> Array:
    """Return an evenly spread sample of the positive amplitudes in the `kept` frames.

    The stride is odd, so that the sample visits every column.
    """
    places = np.arange(0, intensities.size, (intensities.size // SAMPLE_SIZE) | 1)
    values = intensities.flat[places[np.isin(places // intensities[0].size, kept)]].astype(float)
    return np.asarray(np.sqrt(values[values > 0]))
