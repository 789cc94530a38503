"""Saving and loading what the blocks have learnt."""

import errno
import json
import logging
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from rxpipe import Air, Setup, UsageError
from rxpipe.cli.commands import app
from rxpipe.errors import RunError
from rxpipe.runtime import state_file
from rxpipe.runtime.endpoints import configured, generator_alone
from rxpipe.runtime.planner import make_plan
from rxpipe.runtime.registry import block_class
from rxpipe.runtime.state_checks import learners
from rxpipe.runtime.state_file import State, read_state, write_state
from rxpipe.runtime.supervisor import run_plan
from support import restarts
from support.restarts import rate_of_later_frames, rates_after_restart
from support.runs import ROOT, run

SMALL = ("air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24")
CROWDED = ("air.radios=4", "air.antennas=2", "air.users=4", "air.subcarriers=48")
SHARED_BINS = ("air.radios=4", "air.antennas=2", "air.users=8", "air.subcarriers=12", "air.training=superimposed")
CLUSTERED = ("clusters.serving=1", "covariance.method=window", "covariance.memory=20")
RECEIVERS = {
    "gevd": (*SMALL, *CLUSTERED),
    "gevd-iterative": SMALL,
    "least-squares": SMALL,
    "gst": SMALL,
    "gst-local": (*SMALL, "local.level=2"),
    "gst-ofdm-ris": ("air.radios=2", "air.antennas=1", "air.users=2", "traffic.surfaces=0"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "learnt.state"


@pytest.fixture
def saved(path):
    run("gevd", *RECEIVERS["gevd"], f"run.save_state={path}", frames=16)
    return path


@pytest.fixture
def counting(tmp_path):
    """A flowgraph with a user's block in front of its sink."""
    text = (ROOT / "flowgraphs/least-squares.toml").read_text().replace("-> sink", "-> counts -> sink")
    (tmp_path / "counting.toml").write_text(f"{text}\n[counts]\nblock = '{restarts.__file__}:Counts'\n")
    return tmp_path / "counting.toml"


def frames_counted(path):
    return int(read_state(path).blocks["counts"].arrays["frames"])


@pytest.mark.parametrize(("name", "keys"), [("gevd", CROWDED), ("gevd-iterative", CROWDED), ("gst", SHARED_BINS)])
def test_the_first_frames_after_loading_are_as_good_as_a_settled_receivers(name, keys, path):
    rates = rates_after_restart(path, name, keys, first=128, count=8)
    assert rates["loaded"] == pytest.approx(rates["settled"], rel=0.03)
    assert rates["loaded"] > 1.2 * rates["cold"]


@pytest.mark.parametrize("name", RECEIVERS)
def test_every_block_takes_back_all_that_it_saved(name, path):
    run(name, *RECEIVERS[name], f"run.save_state={path}", frames=32)
    plan, blocks = make_plan(configured(name, list(RECEIVERS[name]))), read_state(path).blocks
    assert blocks
    for node in learners(plan):
        block = block_class(node.location)(**node.settings)
        block.start(Setup(Air(**plan.air | ({"radios": 1} if node.per_radio else {}))))
        block.load_state({key: array.copy() for key, array in blocks[node.name].arrays.items()})
        np.testing.assert_equal(block.save_state(), blocks[node.name].arrays)


@pytest.mark.parametrize("name", RECEIVERS)
def test_a_state_on_another_scale_gives_way_to_a_cold_start(name, path, caplog):
    keys, load = RECEIVERS[name], f"run.load_state={path}"
    run(name, *keys, f"run.save_state={path}", frames=32)
    rate_of_later_frames(name, *keys, load, first=32, count=8)
    assert "afresh" not in caplog.text
    cold = rate_of_later_frames(name, *keys, first=32, count=24, gain=0.01)
    assert rate_of_later_frames(name, *keys, load, first=32, count=24, gain=0.01) == pytest.approx(cold, rel=1e-3)
    assert "dB weaker than when the state was saved" in caplog.text


def test_saving_changes_no_result_and_any_placement_saves_the_same(path, tmp_path):
    plain = run("gevd", *SMALL, frames=32)
    often = run("gevd", *SMALL, f"run.save_state={path}", "run.save_seconds=0.01", frames=32)
    assert often["sum_rate"] == plain["sum_rate"]
    for keys in ("run.bands=2",), ("run.placement=processes", "source.worker=fast", "scorer.worker=fast"):
        run("gevd", *SMALL, *keys, f"run.save_state={tmp_path / 'other'}", frames=32)
        assert (tmp_path / "other").read_bytes() == path.read_bytes()
        (tmp_path / "other").unlink()


def test_one_file_serves_every_start(counting, path, capsys, caplog):
    sets = [word for key in SMALL for word in ("--set", key)]
    files = ["--load-state", str(path), "--save-state", str(path)]
    for expected in 8, 16:
        with caplog.at_level(logging.INFO, "rxpipe"):
            app(["run", str(counting), "--frames", "8", "--json", *sets, *files], standalone_mode=False)
        assert json.loads(capsys.readouterr().out)["frames_ever"] == frames_counted(path) == expected
    assert caplog.text.count("starts afresh") == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_state_is_saved_on_the_way_and_at_a_signal(number, counting, path):
    plan = make_plan(
        configured(str(counting), [*SMALL, f"run.save_state={path}", "run.save_seconds=0.05"]), frames=2**40
    )
    on_the_way = []

    def watch(outcome):
        if path.exists() and not on_the_way:
            on_the_way.append(frames_counted(path))
            signal.raise_signal(number)

    outcome = run_plan(plan, watch)
    assert outcome.interrupted
    assert 0 < on_the_way[0] < frames_counted(path) == outcome.summary()["frames_ever"]


@pytest.mark.parametrize(("key", "words"), [("counts.fail_at=16", "as told"), ("counts.spoil=true", "is not finite")])
def test_a_failed_run_leaves_the_file_alone(key, words, counting, saved):
    before = saved.read_bytes()
    with pytest.raises(RunError, match=words):
        run(counting, *SMALL, key, f"run.save_state={saved}", "run.save_seconds=1e6", frames=32)
    assert saved.read_bytes() == before


def test_a_full_disk_leaves_the_old_file_whole(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(state_file.os, "fsync", full)
    with pytest.raises(RunError, match=r"No space left on device\. The file stays"):
        run("gevd", *SMALL, f"run.save_state={saved}", frames=8)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_writer_that_is_killed_halfway_leaves_the_old_file_whole(saved):
    script = """if True:
        import os, pathlib, sys
        from rxpipe.runtime import state_file
        def pieces(state):
            yield bytes(100000)
            os.kill(os.getpid(), 9)
        state_file._pieces = pieces
        state_file.write_state(pathlib.Path(sys.argv[1]), None)
    """
    before = saved.read_bytes()
    assert subprocess.run([sys.executable, "-c", script, saved]).returncode == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_another_file_is_replaced_only_by_force(path):
    path.write_text("my notes")
    with pytest.raises(UsageError, match="--force"):
        run("gst", *SMALL, f"run.save_state={path}", frames=8)
    assert path.read_text() == "my notes"
    run("gst", *SMALL, f"run.save_state={path}", "run.force=true", frames=8)
    assert list(read_state(path).blocks) == ["soft-detector"]


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("gevd", "run.load_state={}/missing", "There is no file"),
        ("gevd", "run.save_state={}", "is a folder"),
        ("gevd", "run.save_state={}/missing/state", "is missing"),
        ("gevd", "run.save_state={}/out.sigmf-meta", "a file of its own"),
        ("gst-paper", "run.save_state={}/state", "No block of gst-paper has a state"),
    ],
)
def test_bad_paths_are_refused_before_anything_is_written(name, key, words, tmp_path):
    with pytest.raises(UsageError, match=words):
        run(name, *SMALL, key.format(tmp_path), "run.force=true", frames=8, output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_state_of_another_receiver_is_refused(saved):
    for name, key, words in [
        ("gevd", "air.users=3", "air.users 2, but now it is 3"),
        ("gevd", "covariance.memory=30", "covariance.memory 20, but now it is 30"),
        ("gevd", "gevd.block_rank=1", "gevd.block_rank unset, but now it is 1"),
        ("least-squares", "air.seed=2", "holds a state for block 'gevd'"),
        ("gevd-iterative", "air.seed=2", "holds no state for block 'fit-covariance'"),
    ]:
        with pytest.raises(UsageError, match=words):
            run(name, *RECEIVERS["gevd"], key, f"run.load_state={saved}", frames=8)


def test_arrays_that_cannot_be_right_are_refused(saved):
    state = read_state(saved)
    for name, key, change, words in [
        ("covariance", "own", lambda own: own * np.nan, "'own' is not finite"),
        ("covariance", "own", lambda own: own[:1], r"'own' is complex128 \(1, 2, 2\), where"),
        ("covariance", "own", None, "it lacks 'own'"),
        ("covariance", "index", lambda index: index + 4, "'index' is out of range"),
        ("covariance", "count", np.negative, "'count' is out of range"),
        ("covariance", "clusters", lambda clusters: clusters + 2, "'clusters' is out of range"),
        ("clusters", "excess", np.float32, "'excess' is float32"),
    ]:
        arrays = dict(state.blocks[name].arrays)
        old = arrays.pop(key)
        changed = state.blocks[name]._replace(arrays=arrays | ({key: np.asarray(change(old))} if change else {}))
        write_state(saved, State(state.air, state.blocks | {name: changed}))
        with pytest.raises(UsageError, match=f"Block '{name}' cannot use its state.*{words}"):
            run("gevd", *RECEIVERS["gevd"], f"run.load_state={saved}", frames=8)


def test_other_commands_leave_the_state_alone(path):
    flowgraph = configured("gevd", [])
    flowgraph.tables["run"] = {"save_state": str(path)}
    assert "save_state" not in make_plan(generator_alone(flowgraph, str(path.with_name("iq")), False)).run
    with pytest.raises(UsageError, match="is for 'rxpipe run'"):
        app(["profile", "gevd", "--set", f"run.save_state={path}"], standalone_mode=False)
