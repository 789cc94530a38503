import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, UsageError
from rxpipe.blocks.sources import aligner as module
from rxpipe.blocks.sources.aligner import Aligner
from rxpipe.blocks.sources.deadline import Deadline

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


def shares(aligner):
    """The stretches over which the same radios are absent."""
    found = []
    for message in aligner.take():
        joins = found and found[-1][1:] == (message.span.first, message.absent)
        found.append((found.pop()[0] if joins else message.span.first, message.span.end, message.absent))
    return found


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.data(), st.booleans())
def test_gives_just_what_each_radio_sent_in_any_order_of_arrival(data, timed):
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
    aligner.leave(0)
    aligner.leave(1)
    found += aligner.take()
    assert [n for m in found for n in range(m.span.first, m.span.end)] == np.flatnonzero(came.any(axis=0)).tolist()
    for message in found:
        rows = slice(message.span.first, message.span.end)
        assert np.array_equal(message.samples, STREAM[rows] * came[:, rows].T.repeat(2, axis=1)) and not message.broken
        assert np.equal(came[:, rows].T, [radio not in message.absent for radio in (0, 1)]).all()


def test_while_a_radio_is_waited_for_the_others_fill_no_more_than_their_room():
    held, live = Aligner(NAMES, AIR, held_bytes=1000), Aligner(NAMES, AIR, live=True, held_bytes=1000)
    for first in range(0, 200, 10):
        live.add(0, of(0, first, first + 10))
        if held.has_room(0):
            held.add(0, of(0, first, first + 10))
    assert spans(held) == spans(live) == [] and held.lacking() == live.lacking() == [1]
    held.add(1, of(1, 0, 200))
    live.add(1, of(1, 0, 200))
    assert (shares(held), shares(live)) == ([(0, 40, ())], [(0, 170, (0,)), (170, 200, ())])


def test_a_loss_of_unknown_length_is_measured_by_time_or_else_is_a_break():
    aligner = Aligner(NAMES[:1], AIR)
    aligner.add(0, STREAM[:10], time_ns=at(0))
    aligner.add(0, STREAM[30:40], None, at(30))
    aligner.add(0, STREAM[50:60], None)
    aligner.add(0, STREAM[60:70], time_ns=at(60))
    aligner.add(0, STREAM[:10], time_ns=at(0))
    assert spans(aligner) == [(0, 10, False), (30, 40, False), (40, 60, True), (60, 70, True)]
    assert aligner.report() == {"gaps": 1, "missing_samples": 20, "breaks": 2}


def test_without_real_time_a_radio_is_waited_for_once_in_each_outage(clock, caplog):
    aligner = Aligner(NAMES, AIR, deadline=Deadline(1, 3, False))
    for first in 0, 50:  # it starts late, and later stops
        aligner.add(0, of(0, first, first + 10))
        clock.now += 5  # the receiver's own stall is not the radio's fault
        assert shares(aligner) == [] and aligner.seconds_to_deadline() == 1
        clock.now += 1
        assert shares(aligner) == [(first, first + 10, (1,))]
        aligner.add(0, of(0, first + 10, first + 20))
        assert shares(aligner) == [(first + 10, first + 20, (1,))]
        aligner.add(1, of(1, first, first + 10))
        aligner.add(0, of(0, first + 20, first + 50))
        assert shares(aligner) == []
        aligner.add(1, of(1, first + 10, first + 50))
        assert shares(aligner) == [(first + 20, first + 50, ())]
    assert caplog.text.count("radio 1") == 1 and "radio 0" not in caplog.text
    assert aligner.report()["outages"] == [0, 2]


def test_in_real_time_a_radio_that_lags_is_left_out_until_it_is_in_time(clock):
    aligner, found = Aligner(NAMES, AIR, live=True, deadline=Deadline(2.5, 30, True)), []
    due = [[step, step + (5 if 3 <= step < 8 else 1)] for step in range(20)]
    sent = [0, 0]
    for now in range(25):
        clock.now = 100 + now
        for radio in 0, 1:
            while sent[radio] < 20 and due[sent[radio]][radio] <= now:
                aligner.add(radio, of(radio, 10 * sent[radio], 10 * sent[radio] + 10))
                sent[radio] += 1
        for first, end, absent in shares(aligner):
            found += [(step, absent, now - step) for step in range(first // 10, end // 10)]
    assert [step for step, _, _ in found] == list(range(20))
    assert [step for step, absent, _ in found if absent] == list(range(3, 9))
    assert max(delay for _, _, delay in found) == 3


def test_one_radio_that_leaps_ahead_does_not_take_the_stream_with_it(clock):
    aligner = Aligner(NAMES, AIR, live=True, deadline=Deadline(0.04, 3, True))
    for radio in 0, 1:
        aligner.add(radio, of(radio, 0, 10))
    aligner.add(1, of(1, 10, 20), skipped=10**10)
    assert shares(aligner) == [(0, 10, ())]
    clock.now += 1
    assert shares(aligner) == []
    aligner.add(0, of(0, 10, 20))
    assert shares(aligner) == [(10, 20, (1,))]


def test_a_radio_that_lacks_one_antenna_is_absent():
    aligner = Aligner(list("abcd"), AIR)
    for antenna in range(4):
        aligner.add(antenna, STREAM[10 * (antenna == 2) : 20, antenna : antenna + 1], 10 * (antenna == 2))
    without, whole = aligner.take()
    assert (without.absent, whole.absent) == ((1,), ())
    assert np.array_equal(without.samples, STREAM[:10] * [1, 1, 0, 0])


@pytest.mark.parametrize(("resumes_at", "absent"), [(at(30), ()), (at(0), (1,)), (None, (1,))])
def test_a_restarted_radio_rejoins_only_if_its_clock_gives_its_place(resumes_at, absent):
    aligner = Aligner(NAMES, AIR)
    aligner.add(0, of(0, 0, 60), time_ns=at(0))
    aligner.add(1, of(1, 0, 10), time_ns=at(0))
    assert shares(aligner) == [(0, 10, ())]
    aligner.add(1, of(1, 30, 60), None) if resumes_at is None else aligner.restart(1)
    if resumes_at:
        aligner.add(1, of(1, 30, 60), time_ns=resumes_at)
    *_, last = aligner.take()
    assert (last.span.end, last.absent) == (60, absent)
    assert np.array_equal(last.samples, STREAM[last.span.first : 60] * [1, 1, not absent, not absent])


def test_radios_that_restart_together_are_aligned_again_and_one_alone_is_named(caplog):
    aligner = Aligner(NAMES, AIR, held_bytes=1000)
    for radio in 0, 1:
        aligner.add(radio, of(radio, 0, 10 + 7 * radio))
        aligner.restart(radio)
        aligner.add(radio, of(radio, 100, 120))
    _, _, after = aligner.take()
    assert after.broken and after.span.first == 17 and np.array_equal(after.samples, STREAM[100:120])
    aligner.restart(1)
    aligner.add(1, of(1, 0, 10))
    aligner.add(0, of(0, 120, 200))
    assert shares(aligner) == [(37, 117, (1,))]
    assert "radio 0 has no known place" in caplog.text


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
    assert shares(aligner) == [(0, 10, (1,))] and "radio 1 is 2.0 s ahead of radio 0" in caplog.text


def test_by_time_waits_for_a_time(caplog):
    aligner = Aligner(NAMES, AIR, "time")
    aligner.add(0, of(0, 0, 50), time_ns=at(0))
    aligner.add(1, of(1, 5, 20))
    aligner.add(1, of(1, 20, 50), time_ns=at(20))
    before, message = aligner.take()
    assert before.absent == (1,)
    assert message.span.first == 20 and np.array_equal(message.samples, STREAM[20:50])
    assert "radio 1 have no time yet" in caplog.text
