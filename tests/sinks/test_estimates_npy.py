import errno
import json
import os

import numpy as np
import pytest
from formats.streams import AIR, estimates, running

from rxpipe import UsageError
from rxpipe.blocks.sinks.estimates_npy import EstimatesNpy
from rxpipe.errors import RunError
from support import runs


def rows(name, *spans):
    values = np.concatenate([getattr(estimates(*span), name) for span in spans])
    return values.reshape(-1, *values.shape[2:])


def test_the_files_open_after_every_message_and_show_a_gap(tmp_path, caplog):
    with running(EstimatesNpy(path=str(tmp_path / "out.npy"))) as sink:
        sink.process(estimates(1, 2))
        np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), rows("symbols", (1, 2)), strict=True)
        sink.process(estimates(5, 600))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), rows("symbols", (1, 2), (5, 600)), strict=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.variance.npy"), rows("variance", (1, 2), (5, 600)))
    assert np.load(tmp_path / "out.blocks.npy").tolist() == [*range(2, 6), *range(10, 1210)]
    assert np.load(tmp_path / "out.radios.npy").shape == (1204, AIR.radios)
    about = json.loads((tmp_path / "out.about.json").read_text())
    assert (about["version"], about["air"]) == (1, AIR.table())
    assert "in 1 place. out.blocks.npy" in caplog.text


def test_an_existing_side_file_is_not_replaced_unasked(tmp_path):
    (tmp_path / "out.blocks.npy").write_text("mine")
    with pytest.raises(UsageError, match="--force"):
        EstimatesNpy(path=str(tmp_path / "out.npy")).check(AIR)
    with running(EstimatesNpy(path=str(tmp_path / "out.npy"), force=True)) as sink:
        assert (tmp_path / "out.blocks.npy").read_text() == "mine"
        sink.process(estimates(0, 1))
    assert np.load(tmp_path / "out.blocks.npy").tolist() == [0, 1]


def test_a_full_disk_leaves_whole_files(tmp_path, monkeypatch):
    def limited(descriptor, data, offset, write=os.pwrite):
        if offset >= 1000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, data[: 1000 - offset], offset)

    monkeypatch.setattr(os, "pwrite", limited)
    with running(EstimatesNpy(path=str(tmp_path / "out.npy"))) as sink:
        sink.process(estimates(0, 2))
        with pytest.raises(RunError, match=r"out\.npy: No space left"):
            sink.process(estimates(2, 8))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), rows("symbols", (0, 2)))
    assert np.load(tmp_path / "out.blocks.npy").tolist() == [0, 1, 2, 3]


def test_a_run_writes_the_same_estimates_as_to_sigmf(tmp_path):
    for name in "out", "out.npy":
        runs.run("gevd", "air.radios=2", "air.users=2", "air.subcarriers=24", frames=16, output=tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), runs.estimates(tmp_path / "out").reshape(32, 164, 2))
