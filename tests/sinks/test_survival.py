"""What a killed process or a full disk leaves, and how a successor goes on with it."""

import json
import os
import resource
import signal
import time

import numpy as np
import pytest
from formats.streams import AIR, bits, estimates, frames, running

from rxpipe import Setup
from rxpipe.blocks.sinks.bits_file import BitsFile
from rxpipe.blocks.sinks.estimates_file import EstimatesFile
from rxpipe.blocks.sinks.estimates_npy import EstimatesNpy
from rxpipe.blocks.sinks.iq_file import IqFile
from rxpipe.errors import RunError

MESSAGES = {EstimatesFile: estimates, EstimatesNpy: estimates, BitsFile: bits, IqFile: frames}
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def write(kind, folder, firsts, setup=None):
    folder.mkdir(exist_ok=True)
    with running(kind(path=str(folder / ("out.npy" if kind is EstimatesNpy else "out"))), setup) as sink:
        for first in firsts:
            sink.process(MESSAGES[kind](first, 1))
    return sink


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def in_child(work):
    """Returns its exit code."""
    if not (child := os.fork()):
        try:
            work()
        except RunError:
            os._exit(1)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def killed_halfway(kind, folder, frame):
    """Writes frames 0, 1 and 5, and is killed when half of one's data is written."""
    pwrite, data = os.pwrite, MESSAGES[kind](frame, 1)
    fatal = next(value for value in vars(data).values() if isinstance(value, np.ndarray)).tobytes()

    def write_or_die(descriptor, part, offset):
        if bytes(part) != fatal:
            return pwrite(descriptor, part, offset)
        pwrite(descriptor, part[: len(part) // 2], offset)
        os.kill(os.getpid(), signal.SIGKILL)

    def work():
        os.pwrite = write_or_die
        write(kind, folder, [0, 1, 5])

    assert in_child(work) == -signal.SIGKILL


@pytest.mark.parametrize("kind", MESSAGES)
def test_a_kill_in_the_middle_of_a_write_leaves_whole_frames(kind, tmp_path):
    write(kind, tmp_path / "whole", [0, 1])
    killed_halfway(kind, tmp_path / "cut", 5)
    if kind is EstimatesNpy:
        for name in "out.npy", "out.blocks.npy", "out.variance.npy", "out.radios.npy":
            assert np.array_equal(np.load(tmp_path / "cut" / name), np.load(tmp_path / "whole" / name))
        return
    deadline = time.monotonic() + 200
    while (contents(tmp_path / "cut") | {"out.sigmf-meta": 0}) != (
        contents(tmp_path / "whole") | {"out.sigmf-meta": 0}
    ):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert json.loads((tmp_path / "cut/out.sigmf-meta").read_text())["captures"]


@pytest.mark.parametrize("kind", [EstimatesFile, EstimatesNpy, BitsFile])
@pytest.mark.parametrize(("fatal", "kept"), [(0, []), (5, [0, 1])])
def test_a_successor_continues_the_files(kind, fatal, kept, tmp_path):
    write(kind, tmp_path / "whole", [*kept, 9, 10])
    killed_halfway(kind, tmp_path / "cut", fatal)
    successor = write(kind, tmp_path / "cut", [9, 10], Setup(AIR, continued=True))
    assert successor.blocks_kept() == len(kept) * AIR.frame_blocks
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")


@pytest.mark.parametrize("kind", MESSAGES)
def test_a_full_disk_fails_the_run_and_leaves_whole_frames(kind, tmp_path):
    write(kind, tmp_path / "whole", range(100))

    def work():
        most = max(map(len, contents(tmp_path / "whole").values())) + 5
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        write(kind, tmp_path / "cut", range(102))

    assert in_child(work) == 1
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")
