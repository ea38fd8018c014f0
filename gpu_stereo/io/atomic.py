"""Writing so that no half-written file ever has a final name."""

import errno
import json
import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial as bind
from pathlib import Path
from typing import BinaryIO

from gpu_stereo.errors import FileInUseError, InputError, RunError, redact

PathLike = str | os.PathLike[str]
PARTIAL_PREFIX = ".partial-"
_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_FORBIDDEN = errno.EACCES, errno.EROFS, errno.EPERM, errno.ENAMETOOLONG
_IN_USE_WAIT_S = 1.0
_MOST_PIECES = 1024


def partial_name(path: Path) -> Path:
    """Return a new hidden name beside `path`. It keeps the suffix, which some writers need."""
    return path.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}{path.suffix}")


def make_folder(path: PathLike) -> Path:
    """Create the folder, and check that files can be written to it."""
    folder = Path(path)
    if re.match(r"/vsi|\w{2,}:/", os.fspath(path)):
        raise InputError(f"{path}: is not on this machine. Write to a local or mounted folder.")
    check_encoding(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made a folder ({error.strerror}). Choose another output."
        ) from error
    try:
        probe = partial_name(folder / "probe")
        probe.touch()
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from error
    return folder


def check_encoding(path: PathLike) -> None:
    """GDAL takes names only as UTF-8."""
    try:
        os.fspath(path).encode()
    except UnicodeEncodeError:
        raise InputError(f"{os.fspath(path)!a}: its name is not in UTF-8. Rename it.") from None


def _unwritable(path: Path, error: OSError) -> InputError | RunError:
    if error.errno in _FULL:
        return RunError(
            f"{path}: the disk is full. Free some space and run the same command again."
        )
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose another output.")


def check_not_in_use(paths: Iterable[Path]) -> None:
    """Raise if another program, such as a GIS, keeps one of these files from being replaced."""

    def probe(path: Path) -> None:
        if sys.platform == "win32":
            import _winapi

            # Opening a file to delete it, and sharing it with nobody, fails if anyone has it open.
            delete = 0x10000
            handle = _winapi.CreateFile(str(path), delete, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
            _winapi.CloseHandle(handle)
        else:  # a folder that Windows shares may refuse this
            os.replace(path, path)

    for path in filter(os.path.isfile, paths):
        # Any other fault is met, and named, when the file is written.
        with suppress(OSError):
            _when_free(path, bind(probe, path))


def _when_free(path: Path, action: Callable[[], None]) -> None:
    """Virus scanners and indexers hold a file for a moment, so wait a little before giving up."""
    deadline = time.monotonic() + _IN_USE_WAIT_S
    while True:
        try:
            return action()
        except OSError as error:
            writable = os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)
            if error.errno not in (errno.EACCES, errno.EBUSY) or not writable:
                raise
            if time.monotonic() > deadline:
                raise FileInUseError(
                    f"{path}: is open in another program, so it cannot be replaced. Please close "
                    "the file there, or choose another output."
                ) from error
        time.sleep(_IN_USE_WAIT_S / 10)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which is renamed to `path` if no error is raised."""
    final = Path(path)
    if os.path.isdir(final):
        raise InputError(f"{final}: is a folder. Give the name of a file to write.")
    if os.path.exists(final) and not os.path.isfile(final):
        raise InputError(f"{final}: is a device or a pipe. Give the name of a file to write.")
    check_encoding(final)
    make_folder(final.parent)
    check_not_in_use([final])
    partial = partial_name(final)
    try:
        yield partial
        # Without this, a machine that vanishes can leave an empty file under the final name.
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        _when_free(final, lambda: os.replace(partial, final))
    except OSError as error:
        if error.errno in _FULL + _FORBIDDEN:
            raise _unwritable(final, error) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_pieces(file: BinaryIO, offset: int, pieces: Sequence[bytes | memoryview]) -> int:
    """Write them in a row, and return their size. One large write costs less than many small."""
    done = 0
    if hasattr(os, "pwritev"):
        file.flush()
        done = os.pwritev(file.fileno(), pieces[:_MOST_PIECES], offset)
    if done < (size := sum(map(len, pieces))):
        file.seek(offset + done)
        file.write(b"".join(pieces)[done:])
    return size


def write_text(path: PathLike, text: str) -> None:
    """Write a text, without the secrets of any signed URLs in it."""
    with atomic_path(path) as partial:
        partial.write_text(redact(text), encoding="utf-8", errors="backslashreplace")


def write_json(path: PathLike, content: object) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def refuse_overwriting(outputs: Iterable[PathLike], inputs: Iterable[PathLike | None]) -> None:
    """Raise if an output is one of the inputs, under any name."""
    sources = [source for source in inputs if source is not None and os.path.exists(source)]
    for output in outputs:
        for source in sources:
            if os.path.exists(output) and os.path.samefile(output, source):
                raise InputError(f"{output}: is also an input. Choose another output.")
