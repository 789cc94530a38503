"""Sizes past a limit are refused, sizes in use are not, and nothing that a recording holds is run."""

import json
import os
import pickle
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

from rxpipe import UsageError
from rxpipe.blocks import memory
from rxpipe.blocks.formats.gnuradio_wire import Tag, header_bytes, split_header
from rxpipe.blocks.recordings.opening import open_file
from rxpipe.blocks.recordings.options import Options
from rxpipe.runtime.endpoints import configured, use_input
from rxpipe.runtime.planner import make_plan
from support.runs import ROOT


def test_sizes_past_a_limit_are_refused_under_a_memory_cap():
    command = [sys.executable, ROOT / "tools/benchmarks/oversize.py", "--untimed"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("refused") == 25


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("gevd", "air.subcarriers=12000"),
        ("gevd", "air.radios=80 air.users=80 clusters.serving=4"),
        ("gevd-iterative", "air.subcarriers=1200 air.radios=16 air.antennas=16 air.users=32"),
        ("gst", "air.subcarriers=1200 air.radios=100 air.users=40"),
        ("gst-ofdm-ris", "air.subcarriers=4096"),
    ],
)
def test_the_largest_sizes_in_use_are_allowed_in_2_gb(name, keys, monkeypatch):
    monkeypatch.setattr(memory, "most_memory", lambda: 2 * 10**9)
    assert make_plan(configured(name, keys.split())).nodes


def test_a_full_message_may_have_a_tag_on_every_item():
    tags = [Tag(item, "rx_time", (1, 0.5)) for item in range(2**16 // 8)]
    assert split_header(memoryview(header_bytes(0, tags))).tags == tags


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("in_array", [True, False])
def test_a_pickle_in_a_recording_is_not_run(tmp_path, in_array):
    path, payload = tmp_path / "rec.npy", MakesFolder(tmp_path / "ran")
    if in_array:
        np.save(path, np.array([payload]), allow_pickle=True)
    else:
        path.write_bytes(pickle.dumps(payload))
    with pytest.raises(UsageError, match=r"no plain array|does not start as a NumPy"):
        open_file(str(path), Options())
    assert not payload.path.exists()


def test_the_product_has_no_reader_that_runs_code():
    unsafe = re.compile(r"import (pickle|marshal|shelve)|allow_pickle=True|_pyobj\(|\b(eval|exec)\(|\.extractall\(")
    files = [path for folder in ("rxpipe", "blocks") for path in (ROOT / folder).rglob("*.py")]
    assert files and not [path for path in files if unsafe.search(path.read_text())]


def test_a_recording_cannot_name_a_block(tmp_path):
    (tmp_path / "rec.sigmf-data").write_bytes(bytes(64))
    fields = {"core:datatype": "cf32_le", "rxpipe:air": {"block": "os:system"}}
    (tmp_path / "rec.sigmf-meta").write_text(json.dumps({"global": fields}))
    use_input(flowgraph := configured("gevd", []), [str(tmp_path / "rec.sigmf-meta")])
    with pytest.raises(UsageError, match="unknown key 'block'"):
        make_plan(flowgraph)


@pytest.mark.parametrize("way", ["link", "external", "virtual"])
def test_a_matlab_file_cannot_lead_to_another_file(tmp_path, way):
    path, other = tmp_path / "rec.mat", str(tmp_path / "other")
    with h5py.File(other, "w") as file:
        file["x"] = np.ones((9, 2), np.complex64)
    with h5py.File(path, "w", userblock_size=512) as file:
        if way == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif way == "external":
            file.create_dataset("x", (9, 2), np.complex64, external=other)
        else:
            layout = h5py.VirtualLayout((9, 2), np.complex64)
            layout[:] = h5py.VirtualSource(other, "x", (9, 2))
            file.create_virtual_dataset("x", layout)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3")
    with pytest.raises(UsageError, match=r"no complex matrix|from other files"):
        open_file(str(path), Options())


@pytest.mark.parametrize("compressed", [True, False])
def test_a_matlab_matrix_is_found_among_other_variables(tmp_path, compressed):
    samples = np.random.default_rng(1).normal(size=(30001, 6)).astype(np.float32).view(np.complex64)
    others = {"note": "text", "cell": np.array([1, "a"], object), "fields": {"z": samples[:3]}, "one": 1j, "none": []}
    scipy.io.savemat(tmp_path / "rec.mat", others | {"samples": samples}, do_compression=compressed)
    (recorded,) = open_file(str(tmp_path / "rec.mat"), Options())
    np.testing.assert_array_equal(recorded.read(0, len(samples)), samples)
