"""The examples of the manual's pages on commands and on Python."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
import typer

import gpu_stereo
from gpu_stereo.cli.main import app
from gpu_stereo.pipeline.settings import make_settings

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("python.md", "python")), {})
    assert "are the same image" in capsys.readouterr().out


def test_the_settings_example_is_taken(tmp_path):
    (tmp_path / "a.toml").write_text(*blocks("commands.md", "toml"))
    assert make_settings({}, tmp_path / "a.toml").height_range == (100, 900)


def test_every_command_line_parses():
    text = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    lines, group = (
        re.findall(r"^    gpu-stereo (.*[^\\\n])$", text, re.M),
        typer.main.get_group(app),
    )
    assert len(lines) > 18
    for name, *arguments in (shlex.split(line, comments=True) for line in lines):
        group.commands[name].make_context(name, arguments)


@pytest.mark.parametrize("name", [name for name in gpu_stereo.__all__ if name.islower()])
def test_options_are_keywords_and_the_results_fields_are_listed(name):
    signature = inspect.signature(getattr(gpu_stereo, name))
    optional = {
        key
        for key, parameter in signature.parameters.items()
        if parameter.default is not parameter.empty and parameter.kind != parameter.KEYWORD_ONLY
    }
    assert optional <= {"output", "disparity_range"}
    row = re.search(rf"^\| `{name}\(.*", (DOCS / "python.md").read_text("utf-8"), re.M)[0]
    fields = getattr(signature.return_annotation, "__dataclass_fields__", ())
    assert [field for field in fields if f"`{field}`" not in row] == []
