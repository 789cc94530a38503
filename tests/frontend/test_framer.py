import itertools
import time
from collections import Counter

import numpy as np
import pytest
from formats.streams import AIR, dropped_frames, frames, running, slot_samples
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, Setup, Span
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.messages import Slots

SIZE = AIR.block_slots


def slots(first, count, dtype=np.complex64, arrival=0.0, spacing=0.0):
    return Slots(Span(first, count, arrival, spacing), slot_samples(first, count, dtype))


def framed(messages, setup):
    with running(Framer(), setup) as framer:
        return [whole for message in messages for whole in framer.process(slots=message)]


def numbers(messages):
    return [frame for whole in messages for frame in range(whole.span.first, whole.span.end)]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    runs=st.lists(st.tuples(st.sampled_from(["here", "here", "missing", "late", "incomplete"]), st.integers(1, 30))),
    cuts=st.sets(st.integers(0, 120)),
    dtype=st.sampled_from([np.complex64, np.int16]),
)
def test_every_frame_is_delivered_or_counted_however_slots_are_batched(runs, cuts, dtype):
    fates = [fate for fate, length in runs for _ in range(length)]
    edges = [slot for slot in range(len(fates)) if slot == 0 or slot in cuts or fates[slot] != fates[slot - 1]]
    messages = [
        slots(first, end - first, dtype)
        if fates[first] == "here"
        else Slots(Span(first, end - first), None, fates[first])
        for first, end in itertools.pairwise([*edges, len(fates)])
        if fates[first] != "missing"
    ]
    setup = Setup(AIR)
    delivered = framed(messages, setup)

    expected, lost = [], Counter()
    offered = range(messages[0].span.first // SIZE, -(-messages[-1].span.end // SIZE)) if messages else []
    for frame in offered:
        own = fates[frame * SIZE :][:SIZE]
        if own == ["here"] * SIZE:
            expected.append(frame)
        elif set(own) == {"missing"}:
            lost["gap"] += 1
        else:
            lost[next((fate for fate in own if fate in ("late", "incomplete")), "incomplete")] += 1
    assert numbers(delivered) == expected
    assert dropped_frames(setup) == lost
    for whole in delivered:
        assert whole.span.end <= AIR.batch_end(whole.span.first)
        np.testing.assert_array_equal(whole.samples, frames(*whole.span[:2], dtype).samples, strict=True)


def test_whole_frames_are_not_copied():
    message = slots(SIZE, 20 * SIZE)
    delivered = framed([message], Setup(AIR))
    assert [whole.span[:2] for whole in delivered] == [(1, 7), (8, 8), (16, 5)]
    assert all(np.shares_memory(whole.samples, message.samples) for whole in delivered)


def test_a_frame_arrives_with_its_last_slot():
    first, second = framed([slots(0, 2, arrival=5.0), slots(2, 8, arrival=20.0, spacing=1.0)], Setup(AIR))
    assert (first.span, second.span) == (Span(0, 1, 13.0, 3.0), Span(1, 2, 19.0, 3.0))


def test_repeated_slots_are_ignored_with_one_warning(caplog):
    setup = Setup(AIR)
    delivered = framed([slots(0, 4), slots(0, 4), slots(2, 4), slots(1, 1), slots(6, 3)], setup)
    assert numbers(delivered) == [0, 1, 2]
    np.testing.assert_array_equal(delivered[1].samples, frames(1, 1).samples)
    assert not setup.dropped
    assert len(caplog.records) == 1


def test_a_huge_gap_is_counted_at_once():
    setup = Setup(AIR)
    assert numbers(framed([slots(0, SIZE), slots(10**12 * SIZE, SIZE)], setup)) == [0, 10**12]
    assert dropped_frames(setup) == {"gap": 10**12 - 1}


@pytest.mark.parametrize(("realtime", "expected"), [(True, [0, 3]), (False, [0, 1, 2, 3, 4])])
def test_old_frames_are_dropped_in_real_time_but_for_one_in_each_max_delay(monkeypatch, realtime, expected):
    setup, delivered = Setup(AIR, realtime=realtime, max_delay=1.0), []
    with running(Framer(), setup) as framer, monkeypatch.context() as patch:
        for frame in range(5):
            patch.setattr(time, "monotonic", lambda now=100 + 0.4 * frame: now)
            delivered += framer.process(slots=slots(frame * SIZE, SIZE, arrival=50.0))
    assert numbers(delivered) == expected
    assert setup.dropped["late"] == (5 - len(expected)) * AIR.frame_blocks


def test_only_the_old_frames_of_a_message_are_dropped():
    setup = Setup(AIR, realtime=True, max_delay=2500.0)
    (delivered,) = framed([slots(0, 8 * SIZE, arrival=time.monotonic(), spacing=1000 / SIZE)], setup)
    np.testing.assert_array_equal(delivered.samples, frames(5, 3).samples)
    assert dropped_frames(setup) == {"late": 5}


def test_small_messages_are_joined_while_more_are_waiting():
    air = Air(radios=1, antennas=1, subcarriers=12)
    framer, setup, got = Framer(), Setup(air), []
    framer.start(setup)
    numbers = [5, 6, 7, 8, 9, 11, 12]
    for setup.waiting, frame in zip(range(6, -1, -1), numbers, strict=True):
        got += framer.process(Slots(Span(14 * frame, 14, arrival=frame), np.full((14, 12, 1), frame, np.complex64)))
    assert [frames.span for frames in got] == [Span(5, 3, 7, 1), Span(8, 2, 9, 1), Span(11, 2, 12, 1)]
    assert np.concatenate([frames.samples for frames in got])[:, 0, 0, 0].tolist() == numbers
