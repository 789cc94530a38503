"""In real time a dead worker is replaced, the stream goes on, and the counts stay exact."""

import json
import os
import signal

import numpy as np
import pytest

from rxpipe.errors import RunError
from rxpipe.runtime.endpoints import configured, use_output
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.supervisor import run_plan
from support.runs import TOYS, run, with_toy

# 100 frames a second, of two blocks each.
SMALL = "air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24", "air.slot_rate=1400"
PATIENT = "run.max_delay=1", "run.stuck_seconds=200"
ENDLESS = 10**8


def killing(workers, name, *assignments, output):
    """Kills the workers in turn, each once the stream flows again, and ends the run when it does after the last."""
    flowgraph = configured(str(name), [*SMALL, *PATIENT, *assignments])
    use_output(flowgraph, str(output), "estimates", force=False)
    left, goal, waits_for = list(workers), 20, 0

    def watch(outcome):
        nonlocal goal, waits_for
        if waits_for:
            if outcome.restarts.total() == waits_for:
                goal, waits_for = outcome.delivered + 40, 0
        elif outcome.delivered >= goal:
            if not left:
                return True
            os.kill(outcome.processes[left.pop(0)], signal.SIGKILL)
            waits_for = len(workers) - len(left)

    outcome = run_plan(make_plan(flowgraph, realtime=True, frames=ENDLESS), watch)
    assert outcome.summary()["restarts"] == dict.fromkeys(workers, 1)
    return outcome


def frames_in(output):
    """The number of each frame in a file of estimates."""
    captures = json.loads(output.with_suffix(".sigmf-meta").read_text())["captures"]
    samples, rest = divmod(output.with_suffix(".sigmf-data").stat().st_size, 2 * 8)
    starts = [capture["core:sample_start"] for capture in captures] + [samples]
    frame = 2 * 164
    assert rest == samples % frame == 0
    runs = [
        np.arange(n // frame) + c["core:global_index"] // frame for c, n in zip(captures, np.diff(starts), strict=True)
    ]
    return np.concatenate(runs)


def test_any_worker_may_die_and_every_block_is_counted(tmp_path):
    workers = ["slow", "fast", "sink", "source"]
    outcome = killing(workers, "gevd", "run.placement=processes", output=tmp_path / "out")
    frames, summary = frames_in(tmp_path / "out"), outcome.summary()
    assert (np.diff(frames) > 0).all()
    assert summary["blocks"]["delivered"] == 2 * len(frames) == (tmp_path / "out.radios.u8").stat().st_size // 2
    # The run was stopped while it flowed, so the last frame offered is in the file.
    assert summary["blocks"]["dropped"] == 2 * (frames[-1] + 1 - len(frames)) > 0
    assert set(summary["dropped_by_cause"]) <= {"restart", "late", "gap"}
    assert summary["ser"] < 0.5  # on the wrong pilots it would be 0.9


def test_a_stream_that_ends_during_the_restart_is_counted_in_full(tmp_path):
    text = "version = 1\nconnect = ['source -> framer -> listen -> fuse -> toy -> sink']\n"
    for name, toy in ("listen", "Listens"), ("fuse", "Fuses"), ("toy", "DiesOnce"):
        text += f"[{name}]\nblock = '{TOYS}:{toy}'\n"
    (tmp_path / "toy.toml").write_text(text)
    changes = "run.placement=processes", "source.worker=fast", "sink.worker=fast", "toy.worker=own", "toy.frame=10"
    summary = run(
        tmp_path / "toy.toml", *changes, *SMALL, *PATIENT, frames=30, output=tmp_path / "out.npy", realtime=True
    )
    delivered = len(np.load(tmp_path / "out.npy")) if (tmp_path / "out.npy").exists() else 0
    assert (summary["blocks"]["delivered"], summary["blocks"]["dropped"]) == (delivered, 60 - delivered)
    assert (summary["restarts"], summary["dropped_by_cause"]["restart"] > 0) == ({"own": 1}, True)


def test_a_worker_that_keeps_dying_ends_the_run(tmp_path):
    text = "version = 1\nconnect = ['source -> framer -> listen -> fuse -> sink', 'fuse -> toy']\n"
    for name, toy in ("listen", "Listens"), ("fuse", "Fuses"), ("toy", "DiesSlowly"):
        text += f"[{name}]\nblock = '{TOYS}:{toy}'\n"
    (tmp_path / "toy.toml").write_text(text)
    with pytest.raises(RunError, match=r"process of toy was killed by signal 9\. It has died 2 times"):
        run(tmp_path / "toy.toml", *SMALL, "run.restarts=1", frames=ENDLESS, realtime=True)


@pytest.mark.parametrize(
    ("changes", "output", "refusing"),
    [
        ((), "out", []),
        ((), "out.npy", []),
        (("air.fft_size=128", "air.cyclic_prefix=16", "air.preamble=true"), "out", ["ofdm"]),
    ],
)
def test_the_plan_knows_which_blocks_cannot_start_midway(changes, output, refusing, tmp_path):
    flowgraph = configured("gevd", list(changes))
    use_output(flowgraph, str(tmp_path / output), "estimates", force=False)
    assert [node.name for node in make_plan(flowgraph).nodes if not node.restartable] == refusing


def test_a_stuck_block_is_named_once(tmp_path, caplog):
    changes = f"toy.path={tmp_path / 'go'}", "run.stuck_seconds=0.3", *SMALL

    def release_once_reported(outcome):
        if "'toy' has been in one call for 0.3 s" in caplog.text:
            (tmp_path / "go").touch()

    run_plan(make_plan(configured(str(with_toy(tmp_path, "Waits")), list(changes)), frames=8), release_once_reported)
    assert caplog.text.count("'toy' has been in one call") == 1
