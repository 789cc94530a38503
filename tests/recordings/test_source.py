"""The `recording` block in the time domain, and on huge files."""

import os
import time

import numpy as np
import pytest
from formats.streams import AIR, assert_true, edit_meta, record, running
from recordings import saving as save

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.formats.mapped_file import MappedFile
from rxpipe.blocks.messages import Samples, Truth
from rxpipe.blocks.ofdm import frame_start
from rxpipe.blocks.sources.recording import Recording
from rxpipe.runtime.endpoints import configured, use_input
from rxpipe.runtime.planner import make_plan
from support.runs import estimates, generate, run

TIMED = Air(**AIR.table() | {"fft_size": 8, "cyclic_prefix": 2})
OFDM = ["air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24", "air.modulation=qpsk"]
OFDM += ["air.fft_size=32", "air.cyclic_prefix=8", "air.preamble=true"]
X = save.noise()
START, INDEX, TIME = "core:sample_start", "core:global_index", "core:datetime"


def messages(path, setup):
    with running(Recording(path=str(path)), setup) as source:
        return list(source.stream())


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_samples_keep_their_type_and_place_and_are_not_copied(tmp_path, datatype):
    captures = [{START: 0, INDEX: 7}, {START: 500, INDEX: 600}]
    sent = messages(save.sigmf(tmp_path / "r", X, datatype, captures=captures), Setup(TIMED))
    places = np.concatenate([np.arange(message.span.first, message.span.end) for message in sent])
    assert places.tolist() == [*range(7, 507), *range(600, 1100)]
    expected = X if datatype == "cf32_le" else save.pairs(X, "<i2")
    np.testing.assert_array_equal(np.concatenate([message.samples for message in sent]), expected, strict=True)
    assert not any(message.samples.flags.writeable or message.broken for message in sent)
    assert max(message.span.count for message in sent) == TIMED.batch_frames * TIMED.frame_length


def test_a_gap_of_unknown_length_is_marked_or_refused(tmp_path):
    captures = [{START: 0, TIME: "2024-05-01T10:00:00Z"}, {START: 500, TIME: "2024-05-01T10:00:09Z"}]
    path = save.sigmf(tmp_path / "r", X, fields={"core:sample_rate": 1e6}, captures=captures)
    assert [message.span.first for message in messages(path, Setup(TIMED)) if message.broken] == [500]
    with pytest.raises(UsageError, match=r"jumps at sample 500.*core:global_index"):
        messages(path, Setup(AIR))


def test_real_time_marks_samples_late_when_the_reader_stalls(tmp_path):
    path = save.raw(tmp_path / "r.cf32", save.noise(100 * TIMED.frame_length))
    with running(Recording(path=str(path)), Setup(TIMED, realtime=True, max_delay=0.001)) as source:
        stream = source.stream()
        sent = [next(stream)]
        time.sleep(0.03)
        sent += stream
    assert any(message.samples is None and message.loss == "late" for message in sent)
    assert sum(message.span.count for message in sent) == 100 * TIMED.frame_length


@pytest.mark.parametrize("period", [None, 4])
def test_truth_goes_ahead_of_the_samples_that_end_its_frames(tmp_path, period):
    air = Air(**TIMED.table() | {"preamble": True, "period_frames": period})
    path = record(tmp_path / "r", [(0, 8), (8, 8), (16, 8), (24, 8), (32, 3)], with_truth=True)
    save.raw(f"{path}.sigmf-data", save.noise(frame_start(air, 35) + 500))
    edit_meta(path, {"rxpipe:air": air.table()})
    told = 0
    for message in messages(path, Setup(air)):
        if isinstance(message, Truth):
            assert_true(message)
            assert message.span.first == told
            told = message.span.end
        else:
            assert isinstance(message, Samples)
            assert told == 35 or frame_start(air, told) + air.frame_length > message.span.end
    assert told == 35


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """A time-domain recording of 240 frames with its truth, and its samples."""
    path = tmp_path_factory.mktemp("generated") / "r"
    generate(path, *OFDM, frames=240)
    return path, np.fromfile(f"{path}.sigmf-data", np.complex64).reshape(-1, 4)


def test_a_long_wait_for_the_first_frame_and_a_long_gap_leave_the_run_scored(generated, tmp_path):
    path, samples = generated
    air, wait = Air(**Recording(path=str(path)).air_settings()), 30_000
    lost = range(frame_start(air, 60) + 100, frame_start(air, 130) - 100)
    idle = save.noise(wait) * np.abs(samples).mean() / 10
    captures = [{START: 0}, {START: wait + lost.start, INDEX: wait + lost.stop}]
    fields = {"rxpipe:air": air.table(), "rxpipe:truth": True}
    meta = save.sigmf(tmp_path / "r", np.concatenate([idle, np.delete(samples, lost, 0)]), "cf32_le", fields, captures)
    os.link(f"{path}.truth", tmp_path / "r.truth")
    summary = run("gevd", source=meta)
    assert (summary["blocks"]["delivered"], summary["blocks"]["dropped"]) == (2 * 170, 2 * 70)
    assert summary["ser"] < 2 * run("gevd", source=path)["ser"] + 0.01 < 0.2


def test_a_time_domain_signal_gives_the_same_estimates_from_other_formats(generated, tmp_path):
    path, samples = generated
    run("gevd", source=path, frames=32, output=tmp_path / "expected")
    for other in save.mat_73(tmp_path / "r.mat", rx=samples.T), save.raw(tmp_path / "r.cf32", samples):
        run("gevd", *OFDM, source=other, frames=32, output=tmp_path / "found")
        np.testing.assert_array_equal(estimates(tmp_path / "found"), estimates(tmp_path / "expected"))


def test_a_sample_rate_that_disagrees_with_the_air_is_refused(tmp_path):
    flowgraph = configured("gevd", ["air.fft_size=128", "air.cyclic_prefix=9", "air.slot_rate=14000"])
    use_input(flowgraph, [str(save.wav(tmp_path / "r.wav", X))])
    with pytest.raises(UsageError, match=r"1,000,000 samples a second.*air\.sample_rate"):
        make_plan(flowgraph)


def test_in_the_frequency_domain_another_sample_rate_is_a_warning(tmp_path, caplog):
    assert messages(save.wav(tmp_path / "r.wav", X), Setup(AIR))
    assert "1,000,000 samples a second, but [air] makes it 56,000" in caplog.text


def test_checksums_and_length_do_not_delay_the_first_block(tmp_path, monkeypatch):
    def bytes_read():
        with open("/proc/self/io") as counters:
            return int(counters.readline().split()[1])

    air, mapped, read = Air(), [], MappedFile.read
    path = save.sigmf(tmp_path / "r", save.noise(channels=32), fields={"core:sha512": "0" * 128})
    os.truncate(tmp_path / "r.sigmf-data", 20 * 10**9)
    monkeypatch.setattr(MappedFile, "read", lambda file, at, size: mapped.append(size) or read(file, at, size))
    before = bytes_read()
    with running(Recording(path=str(path)), Setup(air)) as source:
        assert next(source.stream()).span.count == air.batch_frames * air.block_slots
    assert 0 < sum(mapped) + bytes_read() - before < 5e6
