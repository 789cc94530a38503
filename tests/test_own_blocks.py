"""docs/first-block.md, followed to the letter, and the ways to name and to break a block."""

import json
import os
import re
import shlex

import pytest

from rxpipe import RunError, UsageError
from support.runs import ROOT, command, run

PAGE = (ROOT / "docs/first-block.md").read_text()
DETECTOR, FLOWGRAPH, ENTRY_POINT = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "forcing.py").write_text(DETECTOR)
    (tmp_path / "forcing.toml").write_text(FLOWGRAPH)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_detector_runs_is_profiled_and_is_swept_against_gevd(folder):
    assert len(DETECTOR.splitlines()) <= 30
    lines = [shlex.split(line) for line in re.findall(r"^    tools/rxpipe (.*)", PAGE, re.MULTILINE)]
    done = [command(*line, *["--json"] * (line[0] != "check")) for line in lines]
    assert [each.returncode for each in done] == [0] * 5, [each.stderr for each in done]
    ran, profile, sweep, swapped = (json.loads(each.stdout) for each in done[1:])
    assert "detector" in done[0].stdout and ran["ser"] < 0.3 and swapped["ser"] == pytest.approx(ran["ser"], rel=0.1)
    assert next(row for row in profile["per_block"] if row["name"] == "detector")["cpu_us_per_block"] > 0
    rates = {(point["flowgraph"], point["value"]): point["sum_rate"]["mean"] for point in sweep["points"]}
    assert 0.5 * rates["gevd", 20] < rates["forcing", 20] < rates["gevd", 20] and (folder / "forcing.png").exists()


def test_it_gives_the_same_in_a_process_of_its_own(folder):
    apart = run("forcing.toml", "run.placement=processes", "detector.worker=own", frames=24)
    assert apart["sum_rate"] == run("forcing.toml", frames=24)["sum_rate"]


def test_an_installed_block_is_listed_and_its_error_points_into_its_package(folder):
    (package := folder / "site/mypackage").mkdir(parents=True)
    (package / "forcing.py").write_text(DETECTOR.replace("channels.by_block()", "np.stack([])"))
    (about := folder / "site/mypackage-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Name: mypackage\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[rxpipe.blocks]\n" + ENTRY_POINT.splitlines()[1].replace('"', ""))
    environment = os.environ | {"PYTHONPATH": str(folder / "site")}
    assert "cut = 1e-05" in command("list", "zero-forcing", env=environment).stdout
    done = command("run", "gevd", "--set", "combiner.block=zero-forcing", env=environment)
    assert done.returncode == 1 and "mypackage/forcing.py, line 16)" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ("axis=(1, 2))", "axis=(1, 5))", RunError, r"'detector' failed: AxisError.*forcing.py, line 20\)"),
        ("symbols, variance)", "symbols, noise)", RunError, r"'detector' failed: .*forcing.py, line 22\)"),
        ("span, symbols,", "span, symbols.mT,", RunError, r"messages from 'detector' \(.*forcing.py, line 15\)"),
        ("channels, frames):", "h, frames):", RunError, r"'detector' failed: TypeError.*forcing.py, line 15\)"),
        ("import numpy as np", "import numpi", UsageError, r"numpi.*forcing.py, line 1\)"),
        ("frames):", "frames)", UsageError, r"SyntaxError.*forcing.py, line 15\)"),
        ("1e-5,", "-1.0,", UsageError, "detector.cut is -1.0, but must be more than 0"),
        ("class ZeroForcing", "class ZeroForcer", UsageError, "Did you mean 'ZeroForcer'"),
    ],
)
def test_an_error_points_at_the_users_line(old, new, error, words, folder):
    (folder / "forcing.py").write_text(DETECTOR.replace(old, new))
    with pytest.raises(error, match=words):
        run("forcing.toml", frames=8)
