"""The tile stage of a run: sizing the tiles, skipping the finished ones, and working the rest."""

import hashlib
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from gpu_stereo.errors import GpuStereoError, RunError
from gpu_stereo.geometry.grid import Box
from gpu_stereo.io.run.folder import RunFolder
from gpu_stereo.io.run.tile_store import TileNotes, TileStore
from gpu_stereo.pipeline.settings import Settings
from gpu_stereo.pipeline.tiles.devices import Devices
from gpu_stereo.pipeline.tiles.fingerprint import fingerprint
from gpu_stereo.pipeline.tiles.job import Job
from gpu_stereo.pipeline.tiles.memory import fit_memory
from gpu_stereo.pipeline.tiles.outputs import with_outputs
from gpu_stereo.pipeline.tiles.workers import Outcome, work_locally
from gpu_stereo.threads import Progress, core_count

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MatchedTiles:
    """`notes` are those of the finished tiles."""

    job: Job
    store: TileStore
    notes: dict[Box, TileNotes]
    failed: dict[Box, str]
    summary: dict[str, Any]
    cpu_seconds: float


def work_tiles(
    job: Job, settings: Settings, devices: Devices, folder: RunFolder, progress: Progress | None
) -> MatchedTiles:
    started, job = time.process_time(), with_outputs(job, settings)
    cores = 1 if settings.scheduler else core_count()
    # Beside a GPU, some workers wait for their streams while the others do the host's share.
    workers = cores + devices.streams
    size, workers, spare, cpu_workers = fit_memory(
        job, settings, devices.name, workers, devices.tile_bytes
    )
    devices.cpu_slots = threading.Semaphore(cpu_workers)
    even, facts = not settings.tile_size, fingerprint(job, folder.portable)

    def stamp(side: int) -> str:
        return hashlib.sha256(f"{facts} {side} {even}".encode()).hexdigest()[:16]

    store, kept = folder.tiles(stamp, size, keep=even)
    workers = max(min(workers, int(workers * (size / kept) ** 2)), 1)
    job = job.cut(kept, even)
    boxes = job.tiles()
    waiting = [box for box in boxes if not store.is_done(box)]
    if len(waiting) < len(boxes):
        log.info("Resuming: %d of %d tiles are done", len(boxes) - len(waiting), len(boxes))
    workers = max(min(workers, len(waiting)), 1)

    outcomes: Iterator[Outcome]
    if settings.scheduler:
        from gpu_stereo.pipeline.tiles.cluster import work_on_cluster

        outcomes = work_on_cluster(job, waiting, settings.backend, store, settings.scheduler)
    else:
        if decoded := job.views[0].decoded:
            decoded.size = spare
        outcomes = work_locally(job, waiting, devices, store, workers)
    errors = {}
    if progress:
        progress("tiles", len(boxes) - len(waiting), len(boxes))
    with closing(outcomes):  # type: ignore[type-var]
        for done, (box, error) in enumerate(outcomes, len(boxes) - len(waiting) + 1):
            if error:
                errors[box] = error
            if job.streamed and settings.auto_mask:
                # A large scene's search for water needs it, and then all cores would wait for it.
                import_module("scipy.ndimage")
            if progress:
                progress("tiles", done, len(boxes))

    failed = {box: f"{type(error).__name__}: {error}" for box, error in errors.items()}
    if errors and len(errors) == len(boxes):
        first = next(iter(errors.values()))
        if isinstance(first, GpuStereoError):
            raise first
        raise RunError(f"Every tile failed, the first with {failed[next(iter(errors))]}") from first
    notes = {box: found for box in boxes if (found := store.notes(box))}
    failed |= {
        box: "its file is missing" for box in boxes if box not in notes and box not in failed
    }
    summary = {
        "count": len(boxes),
        "size_px": kept,
        "workers": None if settings.scheduler else workers,
        "resumed": len(boxes) - len(waiting),
        "split": sum(found["splits"] > 0 for found in notes.values()),
        "failed": [
            {"bounds": job.grid.window(box).bounds, "error": why} for box, why in failed.items()
        ],
    }
    return MatchedTiles(job, store, notes, failed, summary, time.process_time() - started)
