"""The fitted networks, which bench/fit.py makes."""

import json
from functools import cache
from importlib.resources import files

import numpy as np


@cache
def network(name: str) -> np.ndarray:
    text = files("gpu_stereo.matching").joinpath("networks.json").read_text(encoding="utf-8")
    return np.array(json.loads(text)[name], np.float32)
