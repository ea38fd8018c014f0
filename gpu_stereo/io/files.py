"""Finding and reading small files, whether on this machine, in an archive or on a server."""

import os
from collections.abc import Iterable

from rasterio.env import ensure_env_with_credentials

from gpu_stereo.errors import InputError
from gpu_stereo.io import vsi
from gpu_stereo.io.paths import gdal_name, is_remote, is_virtual, on_server, parent, sibling
from gpu_stereo.io.server import (
    DamagedError,
    DeniedError,
    RefusedError,
    configure_gdal,
    with_retries,
)

_MAX_DEPTH = 8


@ensure_env_with_credentials
def read_virtual(name: str, limit: int) -> bytes:
    """Read up to `limit` bytes of a file in an archive or on a server."""
    source = gdal_name(name)
    try:
        if is_remote(name):
            return with_retries(name, lambda: vsi.read(source, limit))
        return vsi.read(source, limit)
    except (vsi.VsiError, DamagedError) as error:
        raise InputError(
            f"{name}: cannot be read ({str(error) or 'no such file'}). Check the path."
        ) from None


def exists(name: str) -> bool | None:
    """Whether there is such a file, or None if a server will not tell. One that fails raises."""
    if not is_virtual(name):
        return os.path.isfile(name)
    if is_remote(name) and on_server(name) == gdal_name(name):
        try:
            read_virtual(name, 0)
        except RefusedError as error:
            return None if isinstance(error, DeniedError) else False
        return True
    return name.rpartition("/")[2] in _listed(parent(name), recursive=False)


@ensure_env_with_credentials
def server_stamp(name: str) -> list[str | None]:
    """Return the size and the ETag, or else the date, of a file or archive on a server."""

    def ask() -> dict[str, str]:
        found = vsi.headers(on_server(name))
        if not found.keys() & {"etag", "last-modified"}:
            vsi.read(on_server(name), 1)  # raises if the server has failed
        return found

    try:
        found = with_retries(name, ask)
    except DamagedError:
        return []
    size = found.get("content-range", "").rpartition("/")[2] or found.get("content-length")
    return [size, found.get("etag") or found.get("last-modified")]


def files_under(folder: str) -> list[str]:
    """List the files in a folder and below it, as sorted relative names with forward slashes.

    Hidden ones are left out, such as the `._NAME` that macOS leaves beside each file it copies.
    """
    if is_virtual(folder):
        names = [name for name in _listed(folder, recursive=True) if not name.endswith("/")]
        return sorted(name for name in names if "/." not in "/" + name)
    names = []
    for place, folders, files in os.walk(folder, followlinks=True):
        parts = [part for part in os.path.relpath(place, folder).split(os.sep) if part != "."]
        folders[:] = [name for name in folders if name[0] != "." and len(parts) < _MAX_DEPTH]
        names += ["/".join([*parts, name]) for name in files if name[0] != "."]
    return sorted(names)


def names_beside(name: str) -> list[str]:
    """List the names in a file's folder. There are none where a server does not tell them."""
    if is_virtual(name):
        return _listed(parent(name), recursive=False)
    try:
        return os.listdir(parent(name) or ".")
    except OSError:
        return []


def find_beside(name: str, candidates: Iterable[str]) -> str | None:
    """Return the first of these files that lies beside `name`, in any letter case.

    A server that lists nothing is asked for each as it is spelled.
    """
    listed = {other.lower(): other for other in names_beside(name)}
    for candidate in candidates:
        if found := listed.get(candidate.lower()):
            return sibling(name, found)
        if not listed and is_remote(name) and exists(sibling(name, candidate)):
            return sibling(name, candidate)
    return None


@ensure_env_with_credentials
def _listed(folder: str, recursive: bool) -> list[str]:
    source = gdal_name(folder).rstrip("/")
    if is_remote(folder):
        configure_gdal()
    if not is_remote(folder) or on_server(source) == source:
        return [] if "?" in source and is_remote(source) else vsi.list_folder(source, recursive)

    def list_archive() -> list[str]:
        if not (names := vsi.list_folder(source, recursive)):
            raise vsi.VsiError("nothing is listed")
        return names

    try:
        return with_retries(folder, list_archive)
    except DamagedError:
        return []
