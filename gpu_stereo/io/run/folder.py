"""The output folder of a `dsm` run: its lock, its unfinished work, and run.json."""

import json
import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpu_stereo.errors import FileInUseError, InputError, redact
from gpu_stereo.io.atomic import PARTIAL_PREFIX, PathLike, check_not_in_use, make_folder, write_json
from gpu_stereo.io.run.summary import RunSummary
from gpu_stereo.io.run.tile_store import TileStore
from gpu_stereo.threads import in_order

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
DSM, QUALITY, RUN, REPORT = "dsm.tif", "quality.tif", "run.json", "report.html"
STAC, THUMBNAIL = "stac.json", "thumbnail.png"
LOCK, WORK, PLAN = ".gpu-stereo.lock", ".gpu-stereo-tiles", "plan.json"
_SET_ASIDE = ".gpu-stereo-previous"


class CellStatus(IntEnum):
    """The first band of quality.tif."""

    NO_DATA = 0
    MEASURED = 1
    FILLED = 2
    WATER = 3
    CLOUD = 4


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def portable(self) -> bool:
        """Whether a machine with its own copies of the inputs is expected to resume the run."""
        return False

    def location(self, name: str = "") -> Path | str:
        """Return where the user finds the folder, or a file of it."""
        return self.path / name

    def tiles(
        self, fingerprint: Callable[[int], str], tile_px: int, keep: bool
    ) -> tuple[TileStore, int]:
        """The store for this work, and the size of its tiles.

        With `keep`, that is an unfinished run's own size, which another machine may have chosen.
        Each fingerprint has its own folder, so that a straggling worker cannot mix two runs.
        """
        work = self.path / WORK
        earlier = _read(work / PLAN)
        size = earlier.get("tile_px")
        if keep and isinstance(size, int) and earlier.get("fingerprint") == fingerprint(size):
            tile_px = size
        plan = {"format_version": FORMAT_VERSION, "tile_px": tile_px}
        plan_now = plan | {"fingerprint": fingerprint(tile_px)}
        if earlier != plan_now:
            if earlier:
                log.info("The inputs or settings have changed, so the unfinished run starts anew")
            self.drop_tiles()
            write_json(work / PLAN, plan_now)
        return TileStore(make_folder(work / fingerprint(tile_px)).resolve()), tile_px

    def drop_tiles(self) -> None:
        # Freeing a file's pages takes the system a while.
        with suppress(OSError):
            list(in_order(Path.unlink, list(self.path.glob(f"{WORK}/*/*.tile"))))
        shutil.rmtree(self.path / WORK, ignore_errors=True)

    def previous_outputs(self) -> list[Path]:
        """Return the files of the result that the folder holds, with run.json first."""
        own = [RUN, *listed_files(_read(self.path / RUN))]
        return [self.path / name for name in own if (self.path / name).is_file()]

    def remove_previous_outputs(self) -> None:
        """Take away run.json, which marks a whole result, and the files it lists except the DSM.

        They are set aside until the run ends, in case the old DSM cannot be replaced.
        """
        check_not_in_use([self.path / DSM, *(files := self.previous_outputs())])
        for file in files:
            if file.name != DSM:
                with suppress(OSError):
                    file.replace(make_folder(self.path / _SET_ASIDE) / file.name)

    def restore_previous_outputs(self) -> None:
        for file in sorted((self.path / _SET_ASIDE).glob("*"), key=lambda file: file.name == RUN):
            file.replace(self.path / file.name)

    def record(self, summary: RunSummary) -> None:
        """Write run.json. The summary loses its URLs' secrets too, since callers may store it."""
        summary.update(json.loads(redact(json.dumps(summary))))
        write_json(self.path / RUN, summary)


def _identity(file: Path) -> tuple[int, int] | None:
    return (file.stat().st_ino, file.stat().st_mtime_ns) if file.exists() else None


def listed_files(summary: dict[str, Any]) -> list[str]:
    """Return the names in a stored run.json, but none that leads out of its folder."""
    names = files if isinstance(files := summary.get("files"), list) else []
    return [n for n in names if isinstance(n, str) and n == Path(n).name and n.strip(".")]


def parse_record(text: bytes | None) -> dict[str, Any]:
    """Return a JSON object, or an empty one if the file was missing or is damaged."""
    try:
        content = json.loads(text or b"")
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _read(path: Path) -> dict[str, Any]:
    try:
        return parse_record(path.read_bytes())
    except OSError:
        return {}


@contextmanager
def open_run_folder(path: PathLike) -> Iterator[RunFolder]:
    """Lock the folder for a run. The system frees the lock if the process is killed."""
    folder = make_folder(path)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another run is writing to it. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another output."
        ) from error
    old_dsm = _identity(folder / DSM)
    try:
        shutil.rmtree(folder / _SET_ASIDE, ignore_errors=True)
        for leftover in (
            *folder.glob(f"{PARTIAL_PREFIX}*"),
            *folder.glob(f"{WORK}/*/{PARTIAL_PREFIX}*"),
        ):
            leftover.unlink(missing_ok=True)
        yield RunFolder(folder)
    except FileInUseError:
        if _identity(folder / DSM) == old_dsm:
            with suppress(OSError):
                RunFolder(folder).restore_previous_outputs()
        raise
    finally:
        shutil.rmtree(folder / _SET_ASIDE, ignore_errors=True)
        lock.release()
