"""The faults that the generator injects, found again by readers that know nothing of the injector."""

import contextlib
import json
from collections import Counter

import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket

from rxpipe import Air, Setup, UsageError
from rxpipe.blocks.formats.wire import Malformed, decode_slots
from rxpipe.blocks.messages import Slots
from rxpipe.blocks.sources.generator import Generator
from rxpipe.cli.summary import print_summary
from support.runs import generate, run

AIR = Air(radios=2, antennas=2, users=2, subcarriers=24)
SMALL = ("air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24", "traffic.snr_db=25")
IN_TIME = ("air.fft_size=32", "air.cyclic_prefix=4")
SLOTS, BLOCKS = AIR.block_slots, AIR.frame_blocks
MIXED = {"drop": 0.1, "delay": 0.1, "duplicate": 0.1, "corrupt_nan": 0.1, "corrupt_clip": 0.1}


def keys(**faults):
    return [f"traffic.{key}={json.dumps(value)}" for key, value in faults.items()]


def stream_of(frames, air=AIR, **settings):
    source = Generator(**settings)
    source.start(Setup(air, frames=frames, connected=frozenset({"slots"})))
    return list(source.stream()), source.report().get("injected")


def by_radio(samples):
    return samples.reshape(-1, SLOTS, AIR.subcarriers, AIR.radios, AIR.antennas).transpose(0, 3, 1, 2, 4)


def is_clipped(samples):
    values = abs(np.ascontiguousarray(samples).view(samples.real.dtype)).ravel()
    return np.mean(values == np.nanmax(values)) > 0.5


def test_without_faults_nothing_is_reported_and_messages_stay_whole_batches():
    messages, injected = stream_of(16)
    assert injected is None
    assert len(messages) == 16 // AIR.batch_frames


def test_the_counts_match_the_stream_and_all_else_is_untouched():
    sound = by_radio(np.concatenate([message.samples for message in stream_of(200)[0]]))
    messages, injected = stream_of(200, **MIXED, delay_frames=3)
    found, seen, newest = Counter(), set(), -1
    for message in messages:
        frame = message.span.first // SLOTS
        found["duplicated_messages"] += frame in seen
        found["delayed_messages"] += frame < newest and frame not in seen
        found["dropped_messages"] += message.samples is None
        assert newest - frame <= 3
        if message.samples is not None and frame not in seen:
            pairs = zip(by_radio(message.samples)[0], sound[frame], strict=True)
            spoilt = [got for got, sent in pairs if not np.array_equal(got, sent)]
            assert all(np.isnan(got).any() or is_clipped(got) for got in spoilt)
            found[("", "degraded_blocks", "lost_blocks")[len(spoilt)]] += BLOCKS
        seen.add(frame)
        newest = max(newest, frame)
    found["lost_blocks"] += found["dropped_messages"] * BLOCKS
    assert seen == set(range(200))
    # A message that is delayed behind delayed ones alone may still come in order.
    assert (
        10 < found.pop("delayed_messages") in range(injected["delayed_messages"] - 2, injected["delayed_messages"] + 1)
    )
    assert all(0 < count == injected[key] for key, count in found.items() if key)


def test_the_seed_alone_decides():
    def order(**settings):
        return [(message.span.first, message.loss) for message in stream_of(60, **MIXED, **settings)[0]]

    assert order(seed=3) == order(seed=3) != order(seed=4)


def test_a_given_outage_zeroes_its_radio_and_names_it():
    messages, injected = stream_of(12, outages=[[1, 0.003, 0.007], [0, 0.006, 0.008]])
    assert [message.absent for message in messages[2:9]] == [(), (1,), (1,), (1,), (), (0,), ()]
    assert (messages[6].samples, messages[6].loss) == (None, "gap")
    assert [radio.any() for radio in by_radio(messages[3].samples)[0]] == [True, False]
    assert [injected[key] for key in ("outage_frames", "lost_blocks", "degraded_blocks")] == [6, BLOCKS, 4 * BLOCKS]


def test_random_outages_have_their_share_and_length():
    messages, injected = stream_of(600, outage=0.25, outage_seconds=0.005)
    out = np.array([message.samples is None or 0 in message.absent for message in messages])
    assert len(set(np.flatnonzero(np.diff(out)) % 5)) == 1
    assert injected["outage_frames"] / 1200 == pytest.approx(0.25, abs=0.08)


def test_a_stall_pauses_before_the_frame_and_loses_nothing():
    messages, injected = stream_of(3, stall=1, stall_seconds=0.06)
    assert injected["stalls"] == 3
    assert messages[0] is None
    assert [message.span.first for message in messages if isinstance(message, Slots)] == [0, SLOTS, 2 * SLOTS]


def test_sixteen_bit_samples_clip_at_full_scale():
    (message,), _ = stream_of(1, corrupt_clip=1, sample_type="ci16")
    assert np.mean(abs(message.samples) == 32767) > 0.5


@pytest.mark.parametrize(
    "more",
    [(), ("traffic.slots_per_message=5",), ("source.block=replay", "air.period_frames=16"), IN_TIME],
    ids=["whole", "in parts", "replay", "in time"],
)
def test_a_run_counts_what_was_lost(more, capsys):
    everyone_out = [[0, 0.1, 0.18], [1, 0.1, 0.18]]  # for longer than any queue holds the truth
    summary = run("gevd", *SMALL, *more, *keys(drop=0.05, outages=everyone_out), frames=300)
    lost = summary["injected"]["lost_blocks"]
    assert lost > 80 * BLOCKS
    assert summary["blocks"] == {"delivered": 300 * BLOCKS - lost, "degraded": 0, "dropped": lost}
    assert summary["ser"] < 0.3
    print_summary(summary)
    assert f"160 outage frames, {lost} lost blocks" in capsys.readouterr().out


def read_to_the_end(reader):
    """Each sound message, the number of malformed ones, and the end's slot."""
    messages, malformed = [], 0
    while True:
        try:
            message = decode_slots(reader.recv_multipart())
        except Malformed:
            malformed += 1
            continue
        if message.samples is None:
            return messages, malformed, message.header.first
        messages.append(message)


def on_the_wire(folder, streams, *assignments, frames):
    addresses = [f"ipc://{folder}/{stream}" for stream in range(streams)]
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(plain_socket(zmq.PULL, address)) for address in addresses]
        reading = [in_background(read_to_the_end, reader) for reader in readers]
        summary = generate(addresses, *SMALL, *assignments, frames=frames)
        return [each.result(TIMEOUT) for each in reading], summary["injected"]


@pytest.mark.parametrize(("streams", "more"), [(1, ()), (2, ()), (2, IN_TIME)], ids=["one", "each", "in time"])
def test_faults_reach_the_wire(streams, more, tmp_path):
    faults = keys(**MIXED, corrupt_message=0.1, stall=0.05, stall_seconds=0.001)
    received, injected = on_the_wire(tmp_path, streams, *faults, *more, frames=100)
    found = Counter()
    for messages, malformed, end in received:
        firsts = [message.header.first for message in messages]
        assert end == 100 * SLOTS
        assert firsts != sorted(firsts)
        assert any(np.isnan(message.samples).any() for message in messages)
        assert any(is_clipped(message.samples[..., :2]) for message in messages)
        found["malformed_messages"] += malformed
        found["duplicated_messages"] += len(firsts) - len(set(firsts))
        found["dropped_messages"] += 100 - len(set(firsts)) - malformed
    assert all(0 < count == injected[key] for key, count in found.items())
    assert injected["stalls"] > 0


def test_an_outage_silences_that_radios_socket(tmp_path):
    received, _ = on_the_wire(tmp_path, 2, "traffic.outages=[[1, 0.003, 0.006], [1, 0.008, inf]]", frames=10)
    frames = [[message.header.first // SLOTS for message in messages] for messages, _, _ in received]
    assert frames == [list(range(10)), [0, 1, 2, 6, 7]]
    assert [end for _, _, end in received] == [10 * SLOTS] * 2


@pytest.mark.parametrize("more", [(), IN_TIME], ids=["slots", "in time"])
def test_a_recording_keeps_gaps_and_bad_samples(more, tmp_path):
    faults = keys(drop=0.2, corrupt_nan=0.1, outages=[[1, 0, 0.001]])
    injected = generate(tmp_path / "iq", *SMALL, *more, *faults, frames=60)["injected"]
    samples = np.fromfile(tmp_path / "iq.sigmf-data", np.complex64).reshape(60 - injected["dropped_messages"], -1, 4)
    assert len(json.loads((tmp_path / "iq.sigmf-meta").read_text())["captures"]) > 5
    assert np.isnan(samples).any()
    assert samples[0, :, :2].any() and not samples[0, :, 2:].any()


@pytest.mark.parametrize("more", [(), IN_TIME], ids=["slots", "in time"])
@pytest.mark.parametrize("key", ["delay", "duplicate", "stall", "corrupt_message"])
def test_a_recording_refuses_what_it_cannot_keep(key, more, tmp_path):
    (tmp_path / "iq.sigmf-data").write_text("older")
    with pytest.raises(UsageError, match=f"traffic.{key} cannot be kept in a recording"):
        generate(tmp_path / "iq", *SMALL, *more, f"traffic.{key}=0.1", frames=4)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (keys(corrupt_message=0.1), "this run has none"),
        ([*keys(delay=0.1), *IN_TIME], "samples in time come in order"),
        (keys(drop=0.6, delay=0.6), "is more than 1"),
        (keys(corrupt_nan=0.1, sample_type="ci16"), "needs floats"),
        (keys(stall_seconds=2), "does nothing without traffic.stall"),
        (keys(outages=[[2, 0, 1]]), "a radio from 0 to 1"),
        (keys(outages=[[0, 1, 0.5]]), "rising times"),
        (keys(outages=[0, 1, 2]), "traffic.outages cannot be"),
    ],
)
def test_faults_that_cannot_work_are_refused(assignments, message):
    with pytest.raises(UsageError, match=message):
        run("gevd", *SMALL, *assignments, frames=4)
