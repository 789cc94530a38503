import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, UsageError
from rxpipe.blocks.sources.aligner import Aligner
from rxpipe.errors import RunError

AIR = Air(radios=2, antennas=2, subcarriers=5, block_subcarriers=5, block_slots=2, slot_rate=30.72e6 / 5)
STREAM = np.arange(800, dtype=np.complex64).reshape(200, 4)
NAMES = ["radio 0", "radio 1"]
EPOCH = 1_800_000_000 * 10**9


def of(radio, first, end):
    return STREAM[first:end, 2 * radio : 2 * radio + 2]


def at(sample):
    return EPOCH + round(sample / 30.72e6 * 1e9)


def spans(aligner):
    return [(message.span.first, message.span.end, message.broken) for message in aligner.take()]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.data(), st.booleans())
def test_gives_just_what_every_radio_sent_in_any_order_of_arrival(data, timed):
    aligner, came, queues, found = Aligner(NAMES, AIR), np.zeros((2, 200), bool), [[], []], []
    for radio in 0, 1:
        cuts, previous = sorted(data.draw(st.sets(st.integers(1, 199), max_size=10))), 0
        for first, end in itertools.pairwise([0, *cuts, 200]):
            if (radio, first) == (0, 0) or data.draw(st.integers(0, 3)):
                place = {"time_ns": at(first)} if timed else {"skipped": first - previous}
                queues[radio].append((of(radio, first, end), place))
                came[radio, first:end], previous = True, end
    for radio in data.draw(st.permutations([0] * len(queues[0]) + [1] * len(queues[1]))):
        samples, place = queues[radio].pop(0)
        aligner.add(radio, samples, **place)
        found += aligner.take()
    assert [n for m in found for n in range(m.span.first, m.span.end)] == np.flatnonzero(came.all(axis=0)).tolist()
    assert all(np.array_equal(m.samples, STREAM[m.span.first : m.span.end]) and not m.broken for m in found)


def test_a_silent_radio_is_named_and_the_others_fill_no_more_than_their_room():
    held, live = Aligner(NAMES, AIR, held_bytes=1000), Aligner(NAMES, AIR, live=True, held_bytes=1000)
    for first in range(0, 200, 10):
        live.add(0, of(0, first, first + 10))
        if held.has_room(0):
            held.add(0, of(0, first, first + 10))
    assert spans(held) == spans(live) == [] and held.lacking() == live.lacking() == [1]
    held.add(1, of(1, 0, 200))
    live.add(1, of(1, 0, 200))
    assert (spans(held), spans(live)) == ([(0, 40, False)], [(170, 200, False)])


def test_a_loss_of_unknown_length_is_measured_by_time_or_else_is_a_break():
    aligner = Aligner(NAMES[:1], AIR)
    aligner.add(0, STREAM[:10], time_ns=at(0))
    aligner.add(0, STREAM[30:40], None, at(30))
    aligner.add(0, STREAM[50:60], None)
    aligner.add(0, STREAM[60:70], time_ns=at(60))
    aligner.add(0, STREAM[:10], time_ns=at(0))
    assert spans(aligner) == [(0, 10, False), (30, 40, False), (40, 60, True), (60, 70, True)]
    assert aligner.report() == {"gaps": 1, "missing_samples": 20, "breaks": 2}


def test_one_of_several_radios_cannot_lose_an_unknown_number():
    aligner = Aligner(NAMES, AIR)
    aligner.add(1, of(1, 0, 10))
    with pytest.raises(RunError, match="radio 1 lost an unknown number"):
        aligner.add(1, of(1, 20, 30), None)


def test_radios_that_restart_together_are_aligned_again_and_one_alone_is_named():
    aligner = Aligner(NAMES, AIR, held_bytes=1000)
    for radio in 0, 1:
        aligner.add(radio, of(radio, 0, 10 + 7 * radio))
        aligner.restart(radio)
        aligner.add(radio, of(radio, 100, 120))
    _, after = aligner.take()
    assert after.broken and after.span.first == 10 and np.array_equal(after.samples, STREAM[100:120])
    aligner.restart(1)
    aligner.add(1, of(1, 0, 10))
    aligner.add(0, of(0, 120, 200))
    with pytest.raises(RunError, match="radio 1 started anew while that of radio 0 went on"):
        spans(aligner)


@pytest.mark.parametrize(("second", "message"), [(None, "radio 1 have none"), (EPOCH + 10**12, "1,000 s after")])
def test_clocks_that_cannot_be_compared_are_refused_unless_the_index_is_chosen(second, message):
    auto, index = Aligner(NAMES, AIR), Aligner(NAMES, AIR, "index")
    for aligner in auto, index:
        aligner.add(0, of(0, 0, 10), time_ns=EPOCH)
        aligner.add(1, of(1, 0, 10), time_ns=second)
    assert spans(index) == [(0, 10, False)]
    with pytest.raises(UsageError, match=f"{message}.*source.align=index"):
        spans(auto)


def test_indices_that_lie_far_apart_are_named(caplog):
    aligner = Aligner(NAMES, AIR)
    aligner.add(0, of(0, 0, 10))
    aligner.add(1, of(1, 0, 10), skipped=61_440_000)
    assert spans(aligner) == [] and "radio 1 is 2.0 s ahead of radio 0" in caplog.text


def test_by_time_waits_for_a_time(caplog):
    aligner = Aligner(NAMES, AIR, "time")
    aligner.add(0, of(0, 0, 50), time_ns=at(0))
    aligner.add(1, of(1, 5, 20))
    aligner.add(1, of(1, 20, 50), time_ns=at(20))
    (message,) = aligner.take()
    assert message.span.first == 20 and np.array_equal(message.samples, STREAM[20:50])
    assert "radio 1 have no time yet" in caplog.text
