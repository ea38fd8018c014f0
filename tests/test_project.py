"""The project's own promises: its layers, its packaging, its API and its manual."""

import ast
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import gpu_stereo
from gpu_stereo.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = [command.name for command in app.registered_commands]
# Each may import only from the rows above its own.
LAYERS = [
    {"errors", "threads", "blur"},
    {"geometry"},
    {"backends"},
    {"orientation", "matching"},
    {"landcover"},
    {"surface"},
    {"io"},
    {"report", "simulate"},
    {"pipeline"},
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
            for other in {name[1] for name in names if name[0] == "gpu_stereo"} - {"__version__"}:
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


@pytest.mark.parametrize("name", gpu_stereo.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(gpu_stereo, name).__doc__
    assert name in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example(cli, command):
    run = cli(command, "--help")
    assert run.code == 0 and f"gpu-stereo {command}" in run.out.partition("Example")[2]
    assert f"gpu-stereo {command}" in (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readmes_examples_run(cli, tmp_path, monkeypatch):
    text = PAGES[0].read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    scene = gpu_stereo.simulate_scene("given", size=256)
    for view, name in zip(scene.images, ("left.tif", "right.tif"), strict=True):
        view.rename(name)
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    lines = re.findall(r"^gpu-stereo (.*?)(?: +#.*)?$", shell, re.MULTILINE)
    programs = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert len(lines) >= 3 and programs
    for line in lines:
        assert cli(*shlex.split(line)).code == 0, line
    for program in programs:
        exec(program, {})
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.MULTILINE)) <= set(targets)
