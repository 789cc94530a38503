import json
import os
import subprocess
import sys
import tempfile
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
from formats.streams import AIR, FRAME_STEPS, dropped_frames, edit_meta, frames, receive, record, running
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.formats import mapped_file
from rxpipe.blocks.messages import Slots, Truth
from rxpipe.blocks.sources.recording import Recording
from rxpipe.errors import RunError

CONFORM = Path(__file__).parents[3] / "shared/conformance/conform.py"
FRAME_BYTES = AIR.frame_samples * 8


@pytest.fixture
def path(tmp_path):
    return record(tmp_path / "rec.v1", [(0, 8), (8, 8), (16, 4)], with_truth=True)


def refusal(path, air=AIR):
    with pytest.raises(UsageError) as caught:
        source = Recording(path=str(path))
        source.air_settings()
        source.check(air)
    return str(caught.value)


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
def test_samples_come_back_in_their_own_type(tmp_path, suffix, dtype):
    source = Recording(path=record(tmp_path / "rec.v1", [(0, 20)], dtype) + suffix)
    assert Air(**source.air_settings()) == AIR
    assert receive(source, Setup(AIR), dtype) == list(range(20))
    assert source.expected_frames() == 20


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    pieces=st.lists(st.tuples(st.sampled_from([0, 0, 1, 5, 12, 24, 41]), st.integers(0, 60)), max_size=6),
    limit=st.none() | st.integers(1, 20),
)
def test_captures_may_start_and_end_anywhere(pieces, limit):
    captures, kept, place = [], [], 0
    for gap, length in [*pieces, (0, 2 * FRAME_STEPS)]:
        captures.append({"core:sample_start": len(kept), "core:global_index": place + gap})
        kept += range(place + gap, place + gap + length)
        place += gap + length
    with tempfile.TemporaryDirectory() as folder:
        path = record(Path(folder, "rec"), [(0, 1)])
        frames(0, place // FRAME_STEPS + 1).samples.reshape(-1, AIR.channels)[kept].tofile(f"{path}.sigmf-data")
        edit_meta(path, captures=captures)
        setup, source = Setup(AIR, frames=limit), Recording(path=path)
        delivered = receive(source, setup)

    held = np.bincount(np.array(kept) // FRAME_STEPS)
    offered = range(kept[0] // FRAME_STEPS, len(held))[:limit]
    assert delivered == [frame for frame in offered if held[frame] == FRAME_STEPS]
    assert setup.dropped["gap"] == sum(held[frame] == 0 for frame in offered) * AIR.frame_blocks
    assert len(delivered) + sum(dropped_frames(setup).values()) == len(offered) == source.expected_frames()


@pytest.mark.parametrize("extra_bytes", [1, 32, FRAME_BYTES - 1])
def test_a_recording_cut_inside_a_frame_gives_its_whole_frames_and_a_warning(path, caplog, extra_bytes):
    os.truncate(f"{path}.sigmf-data", 11 * FRAME_BYTES + extra_bytes)
    setup = Setup(AIR)
    assert receive(Recording(path=path), setup) == list(range(11))
    assert dropped_frames(setup) == {"incomplete": 1}
    assert "cut short inside frame 11" in caplog.text


def test_captures_beyond_the_data_give_a_warning(tmp_path, caplog):
    path = record(tmp_path / "rec", [(0, 4), (9, 2)])
    os.truncate(f"{path}.sigmf-data", 3 * FRAME_BYTES)
    assert receive(Recording(path=path), Setup(AIR)) == [0, 1, 2]
    assert "cut short" in caplog.text


def test_truth_goes_ahead_of_its_slots_and_only_if_wanted(path):
    with running(Recording(path=path)) as source:
        messages = list(source.stream())
    assert [type(message) for message in messages] == [Truth, Slots] * 3
    assert [m.span.in_slots(AIR.block_slots) for m in messages[::2]] == [m.span for m in messages[1::2]]
    with running(Recording(path=path), Setup(AIR, connected=frozenset({"slots"}))) as source:
        assert [type(message) for message in source.stream()] == [Slots] * 3


def test_truth_is_found_whatever_spans_it_was_stored_in(tmp_path):
    path = record(tmp_path / "rec", [(0, 1), (1, 15), (16, 3), (35, 2)], with_truth=True)
    assert receive(Recording(path=path), Setup(AIR)) == [*range(19), 35, 36]
    # The first frames' records hold the statistics that later ones leave out.
    edit_meta(path, captures=[{"core:sample_start": 3 * FRAME_STEPS}])
    assert receive(Recording(path=path), Setup(AIR, frames=15)) == list(range(3, 18))


def test_truth_is_offered_only_where_it_belongs_to_the_recording(path, tmp_path):
    assert Recording(path=path).offers("truth")
    other = record(tmp_path / "other", [(0, 2)])
    os.rename(f"{path}.truth", f"{other}.truth")
    assert not Recording(path=path).offers("truth")
    assert not Recording(path=other).offers("truth")


def test_unusable_truth_is_named(path):
    with pytest.raises(UsageError, match=r"made with air\.users=3, but this run has 5"):
        Recording(path=path).start(Setup(Air(**AIR.table() | {"users": 5})))
    file = Path(f"{path}.truth")
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(UsageError, match="nothing for frame 16"):
        receive(Recording(path=path), Setup(AIR))
    file.write_bytes(file.read_bytes().replace(b'"version": 1', b'"version": 2'))
    assert "newer rxpipe" in refusal(path)
    file.write_bytes(b"\xff" * 10)
    assert "not a truth file" in refusal(path)


def test_real_time_marks_frames_late_when_the_reader_stalls(tmp_path):
    path = record(tmp_path / "rec", [(0, 100)])
    with running(Recording(path=path), Setup(AIR, realtime=True, max_delay=0.001)) as source:
        stream = source.stream()
        messages = [next(stream)]
        time.sleep(0.03)
        messages += stream
    assert any(message.samples is None and message.loss == "late" for message in messages)
    assert sum(message.span.count for message in messages) == 100 * AIR.block_slots


def test_stopping_ends_the_stream_without_counting_the_rest(path):
    setup = Setup(AIR, connected=frozenset({"slots"}))
    with running(Recording(path=path), setup) as source:
        stream = source.stream()
        next(stream)
        setup.stopping.set()
        assert list(stream) == []


def test_a_huge_recording_is_mapped_one_window_at_a_time(tmp_path):
    air, path = Air(), tmp_path / "rec"
    Path(f"{path}.sigmf-meta").write_text('{"global": {"core:datatype": "cf32_le", "core:num_channels": 32}}')
    with open(f"{path}.sigmf-data", "wb") as sparse:
        sparse.truncate(50_000 * air.frame_samples * 8)
    windows = weakref.WeakValueDictionary()
    with running(Recording(path=str(path)), Setup(air, frames=4000)) as source:
        for message in source.stream():
            window = message.samples.base
            windows[id(window)] = window
            assert not window.flags.owndata
            assert sum(alive.nbytes for alive in windows.values()) < 200e6


def test_samples_are_right_across_windows_and_outlive_the_source(tmp_path, monkeypatch):
    monkeypatch.setattr(mapped_file, "_WINDOW_BYTES", 20 * FRAME_BYTES)
    with running(Recording(path=record(tmp_path / "rec", [(0, 12000)]))) as source:
        kept = [message.samples for message in source.stream() if message.span.first % 240 == 0]
    expected = frames(0, 12000).samples.reshape(-1, 24, *kept[0].shape[1:])[::10]
    np.testing.assert_array_equal(kept, expected)


def test_a_file_that_shrinks_is_a_plain_failure(path):
    with pytest.raises(RunError, match="became shorter"), running(Recording(path=path)) as source:
        os.truncate(f"{path}.sigmf-data", 10)
        list(source.stream())


def test_missing_empty_and_short_files_are_named(path, tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent")
    assert "is a folder" in refusal(tmp_path)
    assert "not a SigMF recording" in refusal(f"{path}.truth")
    os.truncate(f"{path}.sigmf-data", FRAME_BYTES - 8)
    assert "no whole frame" in refusal(path)
    os.truncate(f"{path}.sigmf-data", 0)
    assert "is empty" in refusal(path)
    os.remove(f"{path}.sigmf-data")
    assert "rec.v1.sigmf-data is missing" in refusal(path)


def test_a_wrong_channel_count_names_both_numbers_and_the_fix(path):
    message = refusal(path, Air())
    assert "4 channels" in message and "= 32" in message and "--set air.radios" in message


def test_files_lists_what_is_read(path, tmp_path):
    assert set(Recording(path=path).files()) == set(tmp_path.iterdir())


@pytest.mark.skipif(not CONFORM.exists(), reason="the independent transmitter is not beside this checkout")
@pytest.mark.parametrize(("datatype", "dtype"), [("cf32_le", "<c8"), ("ci16_le", "<i2")])
def test_an_independent_recording_is_read_whole(tmp_path, datatype, dtype):
    path = tmp_path / "rec"
    options = ["--frames", "9", "--radios", "5", "--antennas", "3", "--datatype", datatype]
    subprocess.run([sys.executable, CONFORM, "make", path, *options], check=True)
    source = Recording(path=str(path))
    assert source.air_settings() == json.loads(Path(f"{path}.sigmf-meta").read_text())["global"]["rxpipe:air"]
    with running(source, Setup(Air(**source.air_settings()))):
        samples = np.concatenate([message.samples for message in source.stream()])
    assert samples.shape[:3] == (9 * 14, 120, 15)
    np.testing.assert_array_equal(samples.ravel(), np.fromfile(f"{path}.sigmf-data", dtype), strict=True)
