"""Reading a camera file of any name: its content says what it is."""

import os
from pathlib import Path

from gpu_stereo.errors import InputError
from gpu_stereo.geometry.camera import Camera
from gpu_stereo.io.atomic import PathLike
from gpu_stereo.io.rpc_text import parse_rpc_text
from gpu_stereo.io.text import read_text

_MAX_BYTES = 64 << 20
_KNOWN = "an RPB, RPC text, OSSIM .geom, DIMAP or DigitalGlobe XML, or camera JSON file"


def read_camera(path: PathLike) -> Camera:
    name = os.fspath(path)
    if os.path.isfile(name) and os.path.getsize(name) > _MAX_BYTES:
        raise InputError(f"{name}: is too large to be a camera file. Give {_KNOWN}.")
    text = read_text(name)
    if text.lstrip().startswith("<"):
        return _read_xml(name, text)
    if camera := parse_rpc_text(name, text):
        return camera
    raise InputError(f"{name}: holds no camera in a supported format. Give {_KNOWN}.")


def _read_xml(name: str, text: str) -> Camera:
    from gpu_stereo.io.rpc_xml import parse_rpc_xml, parse_xml

    root = parse_xml(name, text)
    if camera := parse_rpc_xml(name, root):
        return camera
    path = Path(name)
    beside = path.with_name("RPC_" + path.name[4:])
    if path.name.upper().startswith("DIM_") and beside.is_file():
        return read_camera(beside)
    raise InputError(
        f"{name}: is XML of the kind <{root.tag}>, with no camera in a supported format. "
        f"Give {_KNOWN}."
    )
