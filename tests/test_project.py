"""The project's own promises: its layers, its packaging and its start-up."""

import ast
import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

import gpu_stereo

ROOT = Path(__file__).parents[1]
# Each may import only from the rows above its own.
LAYERS = [
    {"errors", "threads", "blur", "jit", "percentiles"},
    {"geometry"},
    {"backends"},
    {"orientation", "matching"},
    {"landcover"},
    {"surface"},
    {"io"},
    {"report", "simulate"},
    {"pipeline"},
    {"commands"},
    {"cli"},
]


def test_imports_point_one_way():
    rank = {name: row for row, names in enumerate(LAYERS) for name in names}
    wrong, seen = [], 0
    for file in (ROOT / "gpu_stereo").rglob("*.py"):
        own = file.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            names = []
            if isinstance(node, ast.Import | ast.ImportFrom) and own != "__init__":
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [f"{start}{alias.name}".split(".") for alias in node.names]
            inside = {name[1] for name in names if name[0] == "gpu_stereo" and len(name) > 1}
            for other in inside - {"__version__"}:
                seen += 1
                if other != own and rank[other] >= rank[own]:
                    wrong.append(f"{file.relative_to(ROOT)} imports {other}")
    assert seen > 500 and not wrong


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("gpu_stereo", *file.parent.relative_to(ROOT).parts)).replace(".gpu_stereo", "")
        for top in ("gpu_stereo", "cli", "cuda_kernels")
        for file in (ROOT / top).rglob("__init__.py")
    }
    assert set(listed) == found


def test_help_loads_nothing_heavy():
    script = "import sys, gpu_stereo.cli.main; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"numpy", "numba", "rasterio", "scipy"} & set(run.stdout.split())


def test_cached_kernels_load_without_numbas_compiler_library():
    gpu_stereo.match(*2 * [np.random.default_rng(0).random((40, 60))], backend="cpu")
    script = (
        "import sys, numpy, gpu_stereo\n"
        "gpu_stereo.match(*2 * [numpy.random.default_rng(0).random((40, 60))], backend='cpu')\n"
        "print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "numba" in run.stdout.split() and "numba.np.arraymath" not in run.stdout.split()


def test_the_report_claims_no_parity_without_a_device():
    report = runpy.run_path(str(ROOT / "bench" / "gpu_report.py"))
    command = [sys.executable, "-m", "pytest", *report["PARITY"]]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    run = subprocess.run(command, cwd=ROOT, env=hidden, capture_output=True, text=True, check=True)
    assert " passed" not in run.stdout
    assert not report["proven"](run.stdout + "1 passed")
    assert report["proven"]("90 passed, 286 deselected")
