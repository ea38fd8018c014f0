"""Reading from servers that fail now and then, and telling their faults from a file's."""

import logging
import os
import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from rasterio._err import CPLE_BaseError
from rasterio.env import ensure_env_with_credentials
from rasterio.errors import RasterioError

from gpu_stereo.errors import InputError, ServerError, redact
from gpu_stereo.io import vsi
from gpu_stereo.io.paths import on_server

Result = TypeVar("Result")

PATIENCE_S = 30.0
FIRST_DELAY_S, MAX_DELAY_S = 0.1, 5.0
_SAME_FAILURES = 5
"""So many like failures in a row, from a server that answers well, are the file's fault."""
_PROBE_BYTES = 16_384
# GDAL's own retries cover the requests whose failure it would hide, as when it looks for a
# sidecar. They do not cover short or empty replies. Without the limits, a stalled read never ends.
_GDAL_DEFAULTS = {
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.1",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_LOW_SPEED_TIME": "20",
}
_STATUS = r"(?:HTTP (?:response|error) code[^:]*: |response_code=)"
_TRANSIENT = re.compile(rf"{_STATUS}(?:0|408|429|5\d\d)\b|CURL error.*|only \d+ of \d+ bytes.*")
# GDAL reports these and goes on: without a tag, such as the RPC, or with zeros for a block.
_LOST_DATA = re.compile(r"IO error|Can ?not read|signalled an error.*(CURL error|code: 5\d\d)")
_given_up: dict[str, float] = {}


class RefusedError(InputError):
    """The server answered, and will not give the file."""


class DeniedError(RefusedError):
    """It does not say whether there is such a file."""


_REFUSALS = {
    rf"{_STATUS}(?:404|410)|key does not exist|bucket does not exist|NoSuch": (
        RefusedError,
        "the server has no such file",
        "Check the address.",
    ),
    rf"{_STATUS}4(?!08|29)\d\d|Denied|Forbidden|credentials|ACCESS_KEY|expired|signature ": (
        DeniedError,
        "the server refuses it",
        "Check the credentials, and that a signed URL has not expired.",
    ),
    r"Range downloading not supported": (
        DeniedError,
        "the server cannot send parts of a file",
        "Download the file first.",
    ),
}


class DamagedError(Exception):
    """The server answers well, and yet the file cannot be read. The message is GDAL's."""


def with_retries(name: str, action: Callable[[], Result]) -> Result:
    """Call `action`, which reads `name` through GDAL, again and again with a growing delay.

    Raises RefusedError, DamagedError, or ServerError once the fault has lasted for PATIENCE_S.
    """
    configure_gdal()
    delay, last, repeats = FIRST_DELAY_S, "", 0
    # Hundreds of tiles should not each wait anew for a server that is down.
    deadline = _given_up.get(name, 0.0)
    if time.monotonic() > deadline + PATIENCE_S:
        deadline = 0.0
    while True:
        of_this_file = False
        with _gdal_messages() as heard:
            try:
                result = action()
                if not (cause := next(filter(_LOST_DATA.search, heard), "")):
                    _given_up.pop(name, None)
                    return result
            except (RasterioError, CPLE_BaseError, vsi.VsiError) as error:
                cause, of_this_file = str(error.__cause__ or error), isinstance(error, vsi.VsiError)
        # Errors are raised out here, so that none carries GDAL's, with the URL, as its context.
        cause = redact(cause)
        # Newer GDALs report the last status that they met, which may be a missing sidecar's.
        # `server_fault` asks for the file itself.
        if of_this_file or not re.search(_STATUS, cause):
            _raise_if_refused(name, cause)
        vsi.clear_cache()
        fault = _transient_fault(cause, *heard) or server_fault(name)
        repeats, last = 0 if fault else repeats * (cause == last) + 1, cause
        if repeats == _SAME_FAILURES:
            raise DamagedError(cause)
        deadline = deadline or time.monotonic() + PATIENCE_S
        if time.monotonic() > deadline:
            _given_up[name] = time.monotonic()
            raise lasting_fault(name, fault or cause)
        # Workers that failed together should not all come back together.
        time.sleep(delay * random.uniform(0.7, 1.3))
        delay = min(2 * delay, MAX_DELAY_S)


def lasting_fault(name: str, fault: str) -> ServerError:
    return ServerError(
        f"{name}: the server keeps failing ({fault}). Run the same command again when it is back, "
        "or download the file."
    )


@ensure_env_with_credentials
def server_fault(name: str) -> str:
    """Ask for the start of the file, and return what is wrong with the server, if anything."""
    try:
        vsi.read(on_server(name), _PROBE_BYTES)
        return ""
    except vsi.VsiError as error:
        cause = redact(str(error))
    vsi.clear_cache()
    _raise_if_refused(name, cause)
    return _transient_fault(cause) or cause or "no answer"


def _transient_fault(*messages: str) -> str:
    return next((found[0] for found in map(_TRANSIENT.search, messages) if found), "")


def _raise_if_refused(name: str, cause: str) -> None:
    words = re.sub(r"\S*/\S*/\S*", "", cause)  # a file's own name is no evidence
    for pattern, (kind, what, advice) in _REFUSALS.items():
        if re.search(pattern, words):
            raise kind(f"{name}: {what} ({cause}). {advice}")


@cache
def configure_gdal() -> None:
    for option, value in _GDAL_DEFAULTS.items():
        vsi.set_default(option, value)
    # Before version 3.11, GDAL does not know the variables by which AWS's tools find a server.
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if endpoint and "AWS_S3_ENDPOINT" not in os.environ:
        scheme, _, host = endpoint.rstrip("/").rpartition("://")
        vsi.set_default("AWS_S3_ENDPOINT", host)
        vsi.set_default("AWS_HTTPS", "NO" if scheme == "http" else "YES")
        vsi.set_default("AWS_VIRTUAL_HOSTING", "FALSE")
    for name in ("rasterio._err", "rasterio._env"):
        _listen_to(logging.getLogger(name))


_listening = threading.local()


def _listen_to(logger: logging.Logger) -> None:
    """rasterio logs GDAL's errors as mere information. Hear those, but show no more than before."""
    level = logger.level

    def hear(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.INFO:
            getattr(_listening, "heard", []).append(record.getMessage())
        return record.levelno >= (level or logging.getLogger("rasterio").getEffectiveLevel())

    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addFilter(hear)


@contextmanager
def _gdal_messages() -> Iterator[list[str]]:
    """Collect the warnings and errors that GDAL gives in this thread."""
    before = vars(_listening).copy()
    _listening.heard = []
    try:
        yield _listening.heard
    finally:
        vars(_listening).clear()
        vars(_listening).update(before)


@contextmanager
def refusing_lost_data(name: str) -> Iterator[None]:
    """Guard the reads that GDAL makes by itself, as when it warps, which cannot be tried again."""
    with _gdal_messages() as heard:
        yield
    if cause := next(filter(_LOST_DATA.search, heard), ""):
        vsi.clear_cache()
        raise lasting_fault(name, _transient_fault(*heard) or cause)
