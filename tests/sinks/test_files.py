import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from formats.streams import AIR, estimates, frames, receive, record, running, truth

from rxpipe import Air, Setup, Span, UsageError
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.sinks.discard import Discard
from rxpipe.blocks.sinks.estimates_file import EstimatesFile
from rxpipe.blocks.sinks.iq_file import IqFile
from rxpipe.blocks.sources.recording import Recording
from rxpipe.errors import RunError

CONFORM = Path(__file__).parents[3] / "shared/conformance/conform.py"
both_sinks = pytest.mark.parametrize("kind", [EstimatesFile, IqFile])


def feed(sink, first, count):
    if isinstance(sink, IqFile):
        sink.process(frames=frames(first, count), truth=truth(first, count))
    else:
        sink.process(estimates=estimates(first, count))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def validated(path):
    recording = sigmf.sigmffile.fromfile(f"{path}.sigmf-meta")
    recording.validate()
    return recording


def test_estimates_are_sigmf_with_a_capture_after_each_gap(tmp_path):
    path, sent = tmp_path / "out", [estimates(2, 3), estimates(5, 1), estimates(9, 2)]
    with running(EstimatesFile(path=f"{path}.sigmf-data")) as sink:
        for message in sent:
            sink.process(estimates=message)
    recording, step = validated(path), AIR.frame_blocks * AIR.data_samples
    assert recording.get_captures() == [
        {"core:sample_start": 0, "core:global_index": 2 * step},
        {"core:sample_start": 4 * step, "core:global_index": 9 * step},
    ]
    assert recording.get_global_field("core:extensions") == [{"name": "rxpipe", "version": "1.0.0", "optional": True}]
    symbols, variance = (np.concatenate([getattr(m, name) for m in sent]) for name in ("symbols", "variance"))
    np.testing.assert_array_equal(recording.read_samples(), symbols.reshape(-1, AIR.users))
    np.testing.assert_array_equal(np.fromfile(f"{path}.variance.f32", "<f4"), variance.ravel())
    assert Path(f"{path}.radios.u8").read_bytes() == b"\1" * (6 * AIR.frame_blocks * AIR.radios)


def test_strided_estimates_are_written_in_order(tmp_path):
    plain = estimates(0, 2)
    with running(EstimatesFile(path=str(tmp_path / "out"))) as sink:
        sink.process(estimates=Estimates(plain.span, np.asfortranarray(plain.symbols), plain.variance))
    assert (tmp_path / "out.sigmf-data").read_bytes() == plain.symbols.tobytes()


@pytest.mark.parametrize(("dtype", "datatype"), [(np.complex64, "cf32_le"), (np.int16, "ci16_le")])
def test_recordings_are_valid_sigmf(tmp_path, dtype, datatype):
    recording = validated(record(tmp_path / "rec", [(0, 2), (4, 1)], dtype, with_truth=True))
    assert recording.get_global_field("core:datatype") == datatype
    assert recording.get_global_field("core:sample_rate") == AIR.slot_rate * AIR.subcarriers
    assert recording.read_samples().shape == (3 * AIR.block_slots * AIR.subcarriers, AIR.channels)


def test_a_recording_holds_one_sample_type(tmp_path):
    with pytest.raises(RunError, match="from cf32 to ci16"), running(IqFile(path=str(tmp_path / "rec"))) as sink:
        sink.process(frames=frames(0, 1))
        sink.process(frames=frames(1, 1, np.int16))


@both_sinks
@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ".variance.f32", ".radios.u8", ".truth"])
def test_an_existing_file_is_refused_without_force(tmp_path, kind, suffix):
    (tmp_path / f"out{suffix}").write_text("old")
    sink = kind(path=str(tmp_path / "out"))
    assert tmp_path / f"out{suffix}" in sink.files()
    with pytest.raises(UsageError, match="--force"):
        sink.check(AIR)


@both_sinks
@pytest.mark.parametrize(("name", "cause"), [("absent/out", "does not exist"), ("", "a folder"), ("pipe", "pipe or")])
def test_a_place_that_cannot_hold_the_files_is_refused(tmp_path, kind, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(UsageError, match=cause):
        kind(path=str(tmp_path / name), force=True).check(AIR)


@both_sinks
def test_nothing_changes_until_data_comes(tmp_path, kind):
    record(tmp_path / "out", [(0, 2)], with_truth=True)
    before = contents(tmp_path)
    for name in ("out", "new"):
        with running(kind(path=str(tmp_path / name), force=True)):
            assert contents(tmp_path) == before
    assert contents(tmp_path) == before


@both_sinks
def test_a_file_that_appears_after_the_check_is_not_overwritten(tmp_path, kind):
    with pytest.raises(RunError, match="exists"), running(kind(path=str(tmp_path / "out"))) as sink:
        (tmp_path / "out.sigmf-data").write_text("theirs")
        feed(sink, 0, 1)
    assert contents(tmp_path) == {"out.sigmf-data": b"theirs"}


def test_force_leaves_no_side_file_of_the_old_output(tmp_path):
    path = record(tmp_path / "out", [(0, 9)], with_truth=True)
    with running(EstimatesFile(path=path, force=True)) as sink:
        feed(sink, 0, 1)
    assert set(contents(tmp_path)) == {"out.sigmf-meta", "out.sigmf-data", "out.variance.f32", "out.radios.u8"}
    record(path, [(0, 1)], force=True)
    assert set(contents(tmp_path)) == {"out.sigmf-meta", "out.sigmf-data"}
    assert receive(Recording(path=path), Setup(AIR)) == [0]


@both_sinks
def test_the_files_are_complete_after_every_message(tmp_path, kind):
    with running(kind(path=str(tmp_path / "out"))) as sink:
        for captures, first in enumerate([0, 4, 9], 1):
            feed(sink, first, 2)
            assert len(validated(tmp_path / "out").get_captures()) == captures
        before_closing = contents(tmp_path)
    assert contents(tmp_path) == before_closing


@both_sinks
@pytest.mark.parametrize("messages_before", [0, 1])
@pytest.mark.parametrize("failing_write", range(4))
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_write_that_fails_is_undone(tmp_path, monkeypatch, kind, messages_before, failing_write, fault):
    pwrite, writes = os.pwrite, iter(range(1000))

    def write_half_then_fail(descriptor, data, offset):
        if next(writes) != failing_write:
            return pwrite(descriptor, data, offset)
        pwrite(descriptor, data[: len(data) // 2], offset)
        raise fault

    expected = (
        pytest.raises(RunError, match="No space left") if isinstance(fault, OSError) else pytest.raises(type(fault))
    )
    with expected, running(kind(path=str(tmp_path / "out"))) as sink:
        if messages_before:
            feed(sink, 0, 2)
        before = contents(tmp_path)
        monkeypatch.setattr(os, "pwrite", write_half_then_fail)
        feed(sink, 5, 2)
    assert contents(tmp_path) == before


def test_discarded_estimates_are_not_dropped():
    setup = Setup(AIR)
    with running(Discard(), setup) as sink:
        assert sink.process(estimates=estimates(0, 1)) is None
    assert not setup.dropped


@pytest.mark.skipif(not CONFORM.exists(), reason="the independent scorer is not beside this checkout")
def test_the_independent_scorer_finds_each_block_after_a_gap(tmp_path):
    rec, out, air = tmp_path / "rec", tmp_path / "out", Air()
    subprocess.run([sys.executable, CONFORM, "make", rec, "--frames", "16"], check=True)
    sent = np.load(f"{rec}.answers.npz")["sent"].reshape(16, air.frame_blocks, air.data_samples, air.users)
    symbols = (2.0 * (sent // 4) - 3 + 1j * (2.0 * (sent % 4) - 3)) / np.sqrt(10) + 0.01
    whole = Estimates(Span(0, 16), symbols.astype(np.complex64), np.full(sent[:, :, 0].shape, 1e-4, np.float32))
    with running(EstimatesFile(path=str(out)), Setup(air)) as sink:
        for span in (Span(1, 12), Span(14, 2)):
            sink.process(estimates=whole.during(span))
    scored = subprocess.run([sys.executable, CONFORM, "score", rec, out], check=True, capture_output=True)
    score = json.loads(scored.stdout)["receiver"]
    assert (score["ser"], score["missing_blocks"], score["error_over_variance_db"]) == (0, 20, [0] * 8)
