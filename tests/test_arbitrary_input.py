"""Whatever a reader is given, it reads it or raises its one clear error."""

import contextlib
import dataclasses
import io
import json
import struct
import tarfile
import zipfile

import msgpack
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, UsageError
from rxpipe.blocks.formats.gnuradio_wire import HeaderError, Tag, header_bytes, split_header
from rxpipe.blocks.formats.wire import Malformed, decode_slots
from rxpipe.blocks.recordings.opening import open_file
from rxpipe.blocks.recordings.options import Options
from rxpipe.errors import RunError
from rxpipe.runtime.endpoints import configured, use_input
from rxpipe.runtime.flowgraph import bundled_flowgraphs
from rxpipe.runtime.planner import make_plan

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

EDGES = [0, 1, -1, 2, 12, 64, 4096, 2**31, 2**63, 2**100, 0.5, 5e-324, 1e308, "", "gst", "stated", "all", "\0", "a:b"]
SCALARS = st.sampled_from(EDGES) | st.booleans() | st.text("a.:/~-> \0", max_size=4)
VALUES = SCALARS | st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=2)
AIR_KEYS = [field.name for field in dataclasses.fields(Air)]
BLOCK_KEYS = ["source.block", "sink.block", "framer.worker", "framer.per_radio", "clusters.serving", "run.bands"]
NAMES = ["source", "framer", "despread", "sink", "scorer", "combiner", "framer.frames", "source.truth", "air", ".", ""]
GLOBAL_KEYS = [
    *(f"core:{key}" for key in ("datatype", "num_channels", "sample_rate", "offset", "dataset", "trailing_bytes")),
    *("core:extensions", "core:version", "rxpipe:truth", "rxpipe:air"),
]
CAPTURE_KEYS = [f"core:{key}" for key in ("sample_start", "global_index", "header_bytes", "datetime")]
SAMPLES = np.arange(128, dtype=np.float32).view(np.complex64).reshape(32, 2)
META = json.dumps({"global": {"core:datatype": "cf32_le", "core:num_channels": 2}}).encode()


def tables(keys, values=VALUES):
    return st.dictionaries(st.sampled_from(keys), values, max_size=2)


@st.composite
def damaged(draw, whole):
    data = bytearray(whole)
    for place, value in draw(st.lists(st.tuples(st.integers(0, len(data) - 1), st.integers(0, 255)), max_size=4)):
        data[place] = value
    return bytes(data[: draw(st.just(len(data)) | st.integers(0, len(data)))])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("arbitrary")


HEADER = msgpack.packb({"version": 1, "kind": "slots", "start": 7, "first": 5, "dtype": "cf32", "shape": [8, 4, 2]})


@seeded
@given(damaged(HEADER) | st.binary(), st.lists(st.just(SAMPLES.tobytes()) | st.binary(), max_size=2))
def test_any_message_is_decoded_or_called_malformed(header, parts):
    with contextlib.suppress(Malformed):
        samples = decode_slots([header, *parts]).samples
        assert parts == ([] if samples is None else [samples.tobytes()])


TAGGED = header_bytes(3, [Tag(3, "rx_time", (1, 0.5)), Tag(4, "more", {"a": -1, "b": (None, "c")})]) + bytes(16)
KINDS = st.lists(st.integers(0, 14), max_size=40).map(
    lambda kinds: struct.pack("<HBQQ8x", 0x5FF0, 1, 0, 1) + bytes(kinds)
)


@seeded
@given(damaged(TAGGED).filter(lambda message: len(message) >= 19) | KINDS)
def test_any_tag_header_is_split_or_clearly_refused(message):
    with contextlib.suppress(HeaderError):
        tagged = split_header(memoryview(message))
        assert message.endswith(bytes(tagged.items)) and len(tagged.tags) == int.from_bytes(message[11:19], "little")


@seeded
@given(st.binary() | st.one_of([damaged(path.read_bytes()) for path in bundled_flowgraphs().values()]))
def test_any_bytes_are_a_flowgraph_or_clearly_refused(folder, content):
    (folder / "bytes.toml").write_bytes(content)
    with contextlib.suppress(UsageError):
        assert make_plan(configured(str(folder / "bytes.toml"), [])).nodes


@seeded
@given(st.lists(st.lists(st.sampled_from(NAMES), min_size=2, max_size=4).map(" -> ".join), max_size=3))
def test_any_connections_are_planned_or_clearly_refused(folder, connect):
    (folder / "wires.toml").write_text(f"version = 1\nconnect = {json.dumps(connect)}")
    with contextlib.suppress(UsageError):
        assert make_plan(configured(str(folder / "wires.toml"), [])).nodes


@seeded
@given(st.sampled_from(list(bundled_flowgraphs())), tables([*(f"air.{key}" for key in AIR_KEYS), *BLOCK_KEYS]))
def test_any_keys_are_planned_or_clearly_refused(name, keys):
    with contextlib.suppress(UsageError):
        assert make_plan(configured(name, [f"{key}={json.dumps(value)}" for key, value in keys.items()])).nodes


@seeded
@given(
    st.sampled_from(["gevd", "gst"]),
    tables(GLOBAL_KEYS, VALUES | st.none()),
    tables(AIR_KEYS, VALUES | st.none()),
    st.lists(tables(CAPTURE_KEYS, st.integers(0, 99) | VALUES), max_size=2),
)
def test_any_sigmf_recording_is_planned_or_clearly_refused(folder, name, fields, air, captures):
    usual = json.loads(META)["global"] | {"rxpipe:air": {"radios": 1, "antennas": 2} | air}
    document = {"global": usual | fields, "captures": [{"core:sample_start": 0} | each for each in captures]}
    (folder / "rec.sigmf-meta").write_text(json.dumps(document))
    (folder / "rec.sigmf-data").write_bytes(SAMPLES.tobytes() * 64)
    use_input(flowgraph := configured(name, []), [str(folder / "rec.sigmf-meta")])
    with contextlib.suppress(UsageError):
        assert make_plan(flowgraph).nodes


def saved(kind):
    file, members = io.BytesIO(), {"a.sigmf-meta": META, "a.sigmf-data": SAMPLES.tobytes()}
    if kind == "npy":
        np.save(file, SAMPLES)
    elif kind.startswith("mat"):
        scipy.io.savemat(file, {"note": "text", "x": SAMPLES[:3]}, do_compression=kind == "mat.z")
        return b"MATLAB 5.0".ljust(116) + file.getvalue()[116:]  # without the date
    elif kind == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    else:
        with tarfile.open(fileobj=file, mode="w") as archive:
            for name, content in members.items():
                info = tarfile.TarInfo(name)
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    return file.getvalue()[:2560]


@pytest.mark.filterwarnings("ignore")
@seeded
@given(st.one_of([damaged(saved(kind)) for kind in ("npy", "mat", "mat.z", "zip", "tar")]))
def test_any_damaged_file_is_read_or_clearly_refused(folder, content):
    (folder / "file").write_bytes(content)
    with contextlib.suppress(UsageError, RunError):
        for recorded in open_file(str(folder / "file"), Options()):
            with contextlib.closing(recorded):
                assert recorded.read(recorded.stretches[0].first, 1).shape[:2] == (1, recorded.channels)
