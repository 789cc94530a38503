"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import shlex
import tomllib

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from rxpipe.cli.commands import app
from rxpipe.sweeping.axis import read_axis
from rxpipe.sweeping.design import design_sweep
from support.runs import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_the_example_flowgraph_runs(tmp_path):
    (tmp_path / "example.toml").write_text(example("running.md", "toml"))
    summary = run(tmp_path / "example.toml", frames=200)
    assert len(summary["users"]) == 4
    assert summary["ser"] < 0.3


def test_the_examples_from_python_run(capsys):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert all(shape in printed for shape in re.findall(r"print.*# (.*)", code))
    assert abs(names["limited"].symbols).max() == pytest.approx(1.4) and names["batch"].blocks[-1] == 499


def commands():
    """Those of the first block are run where its files are."""
    pages = (page.read_text().replace("\\\n", " ") for page in PAGES if page.name != "first-block.md")
    lines = (line for page in pages for line in re.findall(r"^    (?:tools/)?rxpipe (.*)", page, re.MULTILINE))
    return [
        line for line in dict.fromkeys(" ".join(line.split()) for line in lines) if not re.search(r"\$|\.\.\.", line)
    ]


@pytest.mark.parametrize("line", commands())
def test_every_command_parses_and_those_that_need_nothing_run(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, *words = shlex.split(line, comments=True)
    given = get_command(app).commands[name].make_context(name, list(words)).params
    if name == "sweep":
        design_sweep(given["names"], read_axis(*given["vary"]), given["assignments"], 1, given["frames"])
    elif name in ("run", "profile") and not (given["inputs"] or given["cluster"]):
        options = [word for word in words if word != "--monitor"] if name == "run" else [given["name"]]
        done = CliRunner().invoke(app, ["run", *options, "--frames=8", "--json"], catch_exceptions=False)
        assert json.loads(done.stdout)["blocks"]["delivered"] > 0


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "tools/reference.py"))["page"]()
    assert (ROOT / "docs/reference.md").read_text() == written, "run .venv/bin/python tools/reference.py"


def test_the_wheel_takes_every_package_and_kind_of_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    for package, folder in settings["package-dir"].items():
        for file in (file for file in (ROOT / folder).rglob("*.*") if "__pycache__" not in file.parts):
            assert ".".join([package, *file.parent.relative_to(ROOT / folder).parts]) in settings["packages"]
            assert any(file.match(pattern) for pattern in ["*.py", *settings["package-data"]["*"]])


def test_the_example_of_the_closed_forms_runs(capsys):
    names = {}
    exec(example("superimposed.md", "python"), names)
    assert names["tuned"].data_samples > 12 - 8
    assert f"air.data_symbols={names['tuned'].data_samples} " in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
