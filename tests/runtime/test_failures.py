"""Nothing hangs, the culprit is named, and nothing is left behind."""

import json
import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

from rxpipe.errors import RunError
from support.runs import ROOT, RXPIPE, TOYS, command, estimates, run, with_toy

PLACEMENTS = ["threads", "processes"]
ENDLESS = 10**8


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("stage", ["prepare", "process", "finish", "close"])
def test_a_block_that_raises_ends_the_run_and_is_named(stage, placement, tmp_path):
    threads, frames = threading.active_count(), ENDLESS if stage in ("prepare", "process") else 16
    with pytest.raises(RunError, match=rf"'toy' failed: ZeroDivisionError: in {stage} \(.*toy_blocks.py, line"):
        run(with_toy(tmp_path, "Fails"), f"toy.when={stage}", f"run.placement={placement}", frames=frames)
    assert stage == "prepare" or threading.active_count() <= threads


def test_a_failure_exits_with_1_and_no_traceback(tmp_path):
    done = command("run", with_toy(tmp_path, "Fails"))
    assert (done.returncode, done.stdout) == (1, "")
    assert "'toy' failed" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_killed_process_is_named(tmp_path):
    with pytest.raises(RunError, match="process of toy was killed by signal 9"):
        run(with_toy(tmp_path, "Dies"), "run.placement=processes", "toy.worker=own", frames=ENDLESS)


def test_a_result_that_is_no_message_is_named(tmp_path):
    with pytest.raises(RunError, match="'toy' gave ndarray"):
        run(with_toy(tmp_path, "GivesArray"), frames=8)


def test_blocks_that_wait_for_each_other_are_reported(tmp_path):
    text = (ROOT / "flowgraphs/gevd.toml").read_text().replace("framer -> despread", "framer -> toy -> despread")
    (tmp_path / "stuck.toml").write_text(f"{text}\n[toy]\nblock = '{TOYS}:Swallows'\n")
    with pytest.raises(RunError, match=r"Every block waits.*despread on input 'frames'"):
        run(tmp_path / "stuck.toml", frames=ENDLESS)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def flowing(tmp_path):
    """Starts an endless run, and returns it once the stream flows."""
    started = []

    def start(*assignments, toy="Announces", output=tmp_path / "out"):
        (tmp_path / "tmp").mkdir()
        sets = [word for text in (f"toy.path={tmp_path / 'pid'}", *assignments) for word in ("--set", text)]
        arguments = [
            "run",
            with_toy(tmp_path, toy),
            "--frames",
            ENDLESS,
            "--output",
            output,
            "--json",
        ]
        environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([RXPIPE, *map(str, arguments), *sets], env=environment, **pipes))
        wait_until((tmp_path / "pid").exists)
        return started[0]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_ctrl_c_ends_the_stream_in_order(placement, flowing, tmp_path):
    process = flowing(f"run.placement={placement}")
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=60)
    summary = json.loads(out)
    assert (process.returncode, summary["interrupted"], summary["blocks"]["dropped"]) == (130, True, 0)
    assert len(estimates(tmp_path / "out")) == summary["blocks"]["delivered"] * 164 * 8 > 0
    assert "Traceback" not in err
    assert not list((tmp_path / "tmp").iterdir())


def test_a_second_ctrl_c_leaves_a_stuck_block_behind(flowing):
    process = flowing("toy.stick=true")
    for _ in range(2):
        process.send_signal(signal.SIGINT)
        time.sleep(0.3)
    _, err = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "Traceback" not in err


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads process states from /proc")
def test_not_even_a_stuck_worker_or_its_socket_file_outlives_a_killed_supervisor(flowing, tmp_path):
    changes = "run.placement=processes", "toy.worker=sink"
    process = flowing(*changes, toy="HoldsTheInterpreter", output=f"ipc://{tmp_path}/s")
    assert (tmp_path / "s").is_socket()
    process.kill()
    stat = Path("/proc", (tmp_path / "pid").read_text(), "stat")

    def gone():
        try:
            return stat.read_text().rpartition(")")[2].split()[0] == "Z"
        except OSError:
            return True

    wait_until(gone)
    wait_until(lambda: not list((tmp_path / "tmp").iterdir()))
    wait_until(lambda: not (tmp_path / "s").exists())


def test_frames_that_a_block_withholds_are_counted(tmp_path):
    summary = run(with_toy(tmp_path, "Withholds"), frames=64)
    assert (summary["blocks"]["delivered"], summary["dropped_by_cause"]) == (320, {"withheld by toy": 320})


@pytest.mark.parametrize(
    ("toy", "status", "message"),
    [("LosesUsers", 1, "shapes"), ("ReportsASet", 1, "must report a dict"), ("ListsPorts", 2, "names and classes")],
)
def test_a_mistake_in_a_block_is_explained(toy, status, message, tmp_path):
    done = command("run", with_toy(tmp_path, toy), "--frames", 8, "--output", tmp_path / "out")
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (status, True, False)
