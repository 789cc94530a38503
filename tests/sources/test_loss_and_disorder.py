"""Whole runs on streams that lose, repeat and swap messages, or lack a radio."""

import contextlib
import time
from collections import Counter

import msgpack
import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, end_message, in_background, plain_socket, slots_message, until
from formats.streams import AIR, running, slot_samples
from recordings import saving

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.sources.recording import Recording
from rxpipe.blocks.sources.socket import SocketSource
from support.runs import estimates, generate, run

SIZES = {"radios": 2, "antennas": 2, "users": 2, "subcarriers": 24, "payload_seed": 1}
SMALL = [f"air.{key}={value}" for key, value in SIZES.items()]
FRAMES, SLOTS, BLOCKS = 400, 14, 2


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Samples [frame, slot, subcarrier, channel], the summary of a run on them, and its estimates by frame."""
    folder = tmp_path_factory.mktemp("clean")
    generate(folder / "iq", *SMALL, frames=FRAMES)
    samples = estimates(folder / "iq").reshape(FRAMES, SLOTS, 24, 4)
    samples.tofile(folder / "bare.cf32")
    summary = run("gevd", *SMALL, source=folder / "bare.cf32", output=folder / "out")
    return samples, summary, estimates(folder / "out").reshape(FRAMES, -1)


def message(samples, frame, radio=None, start=1, number=None):
    own = samples[frame] if radio is None else samples[frame][..., 2 * radio : 2 * radio + 2]
    first = SLOTS * (frame if number is None else number)
    fields = {"start": start, "first": first, "radio": radio, "dtype": "cf32", "shape": own.shape}
    return [msgpack.packb({"version": 1, "kind": "slots"} | fields), own.tobytes()]


@contextlib.contextmanager
def senders(folder, count):
    addresses = [f"ipc://{folder}/{radio}" for radio in range(count)]
    with contextlib.ExitStack() as stack:
        yield addresses, [stack.enter_context(plain_socket(zmq.PUSH, address)) for address in addresses]


def decoded(folder, *streams):
    """No time-out decides anything here, so the result does not depend on the machine's load."""
    with senders(folder, len(streams)) as (addresses, sockets):
        settings = [*SMALL, "source.wait=600", "source.patience=600"]
        summary = in_background(lambda: run("gevd", *settings, source=addresses, output=folder / "out"))
        for socket, messages in zip(sockets, streams, strict=True):
            socket.sndtimeo = 600_000  # the receiver may have to compile first
            for parts in messages:
                socket.send_multipart(parts)
        return summary.result(10 * TIMEOUT)


def disordered(seed, share=0.05):
    """The frames in the order sent, with that share lost, as many repeated and as many swapped."""
    events = np.random.default_rng(seed).permutation(np.arange(2, FRAMES - 2, 2))[: 3 * round(share * FRAMES)]
    lost, repeated, swapped = (set(part.tolist()) for part in np.split(events, 3))
    order = [frame + (frame in swapped) - (frame - 1 in swapped) for frame in range(FRAMES)]
    return [frame for frame in order for _ in range(1 + (frame in repeated) - (frame in lost))], lost


def test_loss_repeats_swaps_and_a_wild_number_cost_only_the_lost_blocks(recorded, tmp_path):
    samples, clean, _ = recorded
    order, lost = disordered(1)
    messages = [message(samples, frame) for frame in order]
    messages.insert(200, message(samples, 7, number=10**9))
    summary = decoded(tmp_path, [*messages, end_message(FRAMES * SLOTS)])
    assert summary["blocks"] == {"delivered": BLOCKS * 380, "degraded": 0, "dropped": BLOCKS * 20}
    assert summary["dropped_by_cause"] == {"gap": BLOCKS * len(lost)}
    assert summary["input"] == {"duplicates": 20, "reordered": 20, "too_late": 0, "wild": 1, "restarts": 0}
    print(f"sum rate {summary['sum_rate']:.3f}, and {clean['sum_rate']:.3f} with no faults")
    assert summary["sum_rate"] > 0.97 * clean["sum_rate"] > 4


def test_a_socket_for_each_radio_gives_the_output_of_the_file_whatever_the_order(recorded, tmp_path):
    samples, _, expected = recorded
    swapped = [[frame ^ radio for frame in range(FRAMES)] for radio in (0, 1)]
    streams = [[message(samples, frame, radio) for frame in order] for radio, order in enumerate(swapped)]
    summary = decoded(tmp_path, *([*stream, end_message(FRAMES * SLOTS)] for stream in streams))
    assert summary["blocks"] == {"delivered": BLOCKS * FRAMES, "degraded": 0, "dropped": 0}
    assert np.array_equal(estimates(tmp_path / "out"), expected.ravel())


def test_what_one_radio_loses_is_degraded_and_what_both_lose_is_dropped(recorded, tmp_path):
    orders, losses = zip(disordered(1), disordered(2), strict=True)
    streams = [[message(recorded[0], frame, radio) for frame in order] for radio, order in enumerate(orders)]
    summary = decoded(tmp_path, *([*stream, end_message(FRAMES * SLOTS)] for stream in streams))
    both, one = losses[0] & losses[1], losses[0] ^ losses[1]
    counts = {"delivered": FRAMES - len(both), "degraded": len(one), "dropped": len(both)}
    assert both and summary["blocks"] == {key: BLOCKS * frames for key, frames in counts.items()}
    took_part = [[frame not in lost for lost in losses] for frame in range(FRAMES) if frame not in both]
    assert np.array_equal(np.fromfile(tmp_path / "out.radios.u8", np.uint8).reshape(-1, BLOCKS, 2)[:, 0], took_part)


@pytest.mark.parametrize("radios", [[None], [0, 1]], ids=["one sender", "one for each radio"])
def test_after_a_restart_the_blocks_are_numbered_on_and_decoded_on_the_senders_pilots(recorded, tmp_path, radios):
    samples, clean, _ = recorded
    runs = [(1, frame) for frame in range(37)] + [(2, frame) for frame in range(FRAMES)]
    streams = [[message(samples, frame, radio, start) for start, frame in runs] for radio in radios]
    summary = decoded(tmp_path, *([*stream, end_message(FRAMES * SLOTS, 2)] for stream in streams))
    assert summary["blocks"] == {"delivered": BLOCKS * len(runs), "degraded": 0, "dropped": 0}
    assert summary["input"]["restarts"] == len(radios)
    assert summary["sum_rate"] > 0.97 * clean["sum_rate"]


def test_a_recording_decodes_on_both_sides_of_a_jump_in_its_index(recorded, tmp_path):
    samples, clean, expected = recorded
    flat, cut, resume = samples.reshape(-1, 4), 150 * SLOTS * 24 + 5, 171 * SLOTS * 24 - 100
    captures = [{"core:sample_start": 0}, {"core:sample_start": cut, "core:global_index": resume}]
    meta = saving.sigmf(tmp_path / "r", np.delete(flat, slice(cut, resume), 0), "cf32_le", captures=captures)
    summary = run("gevd", *SMALL, source=meta, output=tmp_path / "out")
    assert summary["dropped_by_cause"] == {"gap": BLOCKS * 19, "incomplete": BLOCKS * 2}
    found = estimates(tmp_path / "out").reshape(FRAMES - 21, -1)
    assert np.array_equal(found[:150], expected[:150])
    assert np.mean(abs(found[150:] - expected[171:]) ** 2) < 0.02
    assert summary["sum_rate"] > 0.97 * clean["sum_rate"]


@pytest.mark.parametrize("time_domain", [False, True])
def test_a_gap_in_one_radios_file_and_its_early_end_leave_the_other(tmp_path, caplog, time_domain):
    air = Air(**AIR.table() | {"fft_size": 4, "cyclic_prefix": 0}) if time_domain else AIR
    flat, has = slot_samples(0, 60).reshape(-1, 4), np.zeros(240, bool)
    has[:30] = has[65:200] = True
    captures = [{"core:sample_start": 0}, {"core:sample_start": 30, "core:global_index": 65}]
    paths = [saving.sigmf(tmp_path / "a", flat[:, :2]), saving.sigmf(tmp_path / "b", flat[has, 2:], captures=captures)]
    with running(Recording(path=list(map(str, paths))), Setup(air)) as source:
        messages = list(source.stream())
    if not time_domain:
        has = has.reshape(20, 12).all(axis=1).repeat(12)
    flat[~has, 2:] = 0
    assert np.array_equal(np.concatenate([each.samples.reshape(-1, 4) for each in messages]), flat)
    assert [each.absent for each in messages for _ in range(each.samples.size // 4)] == [(1,) * int(not x) for x in has]
    assert caplog.text.count("without radio 1") == 1 and "radio 0" not in caplog.text


def of_radio(radio, first, count, **changes):
    header, _ = slots_message(first, count, shape=[count, AIR.subcarriers, AIR.antennas], radio=radio, **changes)
    return [header, slot_samples(first, count)[..., 2 * radio : 2 * radio + 2].tobytes()]


def absences(stream, end):
    """Who is absent from each slot, until that one. The samples are checked."""
    found, deadline = [], time.monotonic() + TIMEOUT
    for slots in stream:
        assert time.monotonic() < deadline
        if slots:
            expected = slot_samples(slots.span.first, slots.span.count)
            for radio in slots.absent:
                expected[..., 2 * radio : 2 * radio + 2] = 0
            assert np.array_equal(slots.samples, expected)
            found += [slots.absent] * slots.span.count
            if slots.span.end == end:
                break
    return found


@pytest.mark.parametrize("realtime", [False, True])
def test_a_radio_may_start_late_stop_restart_and_stay_away(tmp_path, caplog, realtime):
    addresses = [f"ipc://{tmp_path}/{radio}" for radio in (0, 1)]
    source = SocketSource(address=addresses, wait=0.2, patience=TIMEOUT)
    with running(source, Setup(AIR, realtime, max_delay=10)), plain_socket(zmq.PUSH, addresses[0]) as steady:
        stream = source.stream()
        next(stream)
        steady.send_multipart(of_radio(0, 0, 6))
        assert absences(stream, 6) == [(1,)] * 6
        for start, first in (1, 6), (2, 15):
            with plain_socket(zmq.PUSH, addresses[1]) as fickle:
                for slot in range(first - 5, first + 4):  # more than are held back at a stream's start
                    fickle.send_multipart(of_radio(1, slot, 1, start=start))
                until(lambda: next(stream) is None and source._feeds[1].sequencer._next == first + 4)  # noqa: B023
                steady.send_multipart(of_radio(0, first, 9))
                assert absences(stream, first + 9) == [()] * 4 + [(1,)] * 5
        steady.send_multipart(end_message(24))
        assert absences(stream, None) == []
    assert caplog.text.count("radio 1 (") == 1 and "radio 0" not in caplog.text
    assert source.report()["input"]["outages"] == [0, 3]


def test_a_radio_that_replays_from_the_start_rejoins_where_the_others_are(tmp_path):
    with (
        senders(tmp_path, 2) as (addresses, (steady, fickle)),
        running(SocketSource(address=addresses, wait=0.2, patience=TIMEOUT)) as source,
    ):
        stream = source.stream()
        next(stream)
        until(lambda: steady.poll(0, zmq.POLLOUT) and fickle.poll(0, zmq.POLLOUT))
        steady.send_multipart(of_radio(0, 0, 6))
        fickle.send_multipart(of_radio(1, 0, 3))
        fickle.send_multipart(of_radio(1, 0, 12, start=2))
        until(lambda: all(feed.receiver.socket.poll(0) for feed in source._feeds))
        assert absences(stream, 6) == [()] * 3 + [(1,)] * 3
        until(lambda: next(stream) is None and source.report()["input"]["restarts"])
        assert [next(stream) for _ in range(4)] == [None] * 4  # each takes 0.1 s, so the wait is over
        steady.send_multipart(of_radio(0, 6, 6))
        assert absences(stream, 12) == [()] * 6


@pytest.mark.parametrize(
    ("sent", "fix"), [(of_radio(1, 0, 3), "in the radios' order"), (slots_message(0, 3), "each input carry one radio")]
)
def test_an_input_that_is_not_its_radio_is_refused(tmp_path, sent, fix):
    with senders(tmp_path, 2) as (addresses, sockets), running(SocketSource(address=addresses)) as source:
        stream = source.stream()
        next(stream)
        sockets[0].send_multipart(sent)
        with pytest.raises(UsageError, match=fix):
            absences(stream, None)


@pytest.mark.parametrize(("names", "cause"), [("abc", "3 inputs, but air.radios is 2"), ("aa", "given twice")])
def test_addresses_that_do_not_fit_the_radios_are_refused(names, cause):
    with pytest.raises(UsageError, match=cause):
        SocketSource(address=[f"ipc://{name}" for name in names]).check(AIR)


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("stall", [False, True], ids=["twice as fast", "stall"])
def test_a_receiver_that_is_too_slow_drops_whole_frames_only_in_real_time(tmp_path, monkeypatch, realtime, stall):
    """On a clock of the test's own, a frame is sent each millisecond. The receiver needs two, or stalls for 500."""
    now, frames, delays = [0.0], 700, []
    for module in "sources.socket", "sources.feed", "frontend.framer":
        monkeypatch.setattr(f"rxpipe.blocks.{module}.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    setup = Setup(AIR, realtime, frames, max_delay=0.05)
    with senders(tmp_path, 1) as (addresses, (sender,)), running(SocketSource(address=addresses), setup) as source:
        stream, sent, passed = source.stream(), 0, Counter()
        next(stream)
        with running(Framer(), setup) as framer:
            for slots in stream:
                for whole in framer.process(slots=slots) if slots else ():
                    passed.update(range(whole.span.first, whole.span.end))
                    delays.append(now[0] - whole.span.first / 1000)
                    now[0] += (0.5 if whole.span.first == 50 else 0) if stall else 0.002
                if not sent or (slots and slots.span.end == 3 * sent):
                    now[0] = max(now[0], sent / 1000)
                while sent < frames and sent / 1000 <= now[0]:
                    # A live sender's queue is short: what a stalled receiver does not take is lost.
                    if not (realtime and now[0] - sent / 1000 > 0.01):
                        sender.send_multipart(slots_message(3 * sent, 3))
                        if realtime and sent < frames - 1:
                            source._feeds[0].receiver.socket.poll(1000 * TIMEOUT)
                    sent += 1
    dropped = setup.dropped.total() // AIR.frame_blocks
    assert set(passed.values()) == {1} and len(passed) + dropped == frames
    if realtime:
        assert set(setup.dropped) == {"gap" if stall else "late"} and dropped > 250
        assert np.percentile(delays, 95) < 0.1
    else:
        assert dropped == 0
