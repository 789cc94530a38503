import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe.blocks.sources.sequencer import WINDOW, Sequencer

WILD = 10**9


def fed(numbers, counts=None):
    """Each message is one slot, which holds its own number."""
    sequencer = Sequencer("here", hold=1, far=100, counts=Counter() if counts is None else counts)
    for number in numbers:
        sequencer.add(1, number, np.array([number]), now=0)
    return sequencer


def passed(sequencer):
    assert all(message.samples[0] == message.first for message in sequencer.ready)
    return [message.first for message in sequencer.ready]


@pytest.mark.parametrize(
    ("sent", "expected", "events"),
    [
        ([0, 1, 2], [0, 1, 2], {}),
        ([1, 0, 3, 2], [0, 1, 2, 3], {"reordered": 2}),
        ([0, 2, 3, 4, 5, 1], range(6), {"reordered": 1}),
        ([0, 2, 3, 4, 5, 6, 1], [0, 2, 3, 4, 5, 6], {"too_late": 1}),
        ([0, 0, 2, 2, 1, 2], [0, 1, 2], {"duplicates": 3, "reordered": 1}),
        ([0, WILD, *range(1, 7)], range(7), {"wild": 1}),
        ([0, 20, *range(2, 30)], [0, *range(2, 30)], {"wild": 1}),
        ([WILD, *range(7, 14)], range(7, 14), {"wild": 1}),
        ([*range(500, 505), 3, 505], range(500, 506), {"wild": 1}),
        ([0, *range(WILD, WILD + 5)], [0, *range(WILD, WILD + 5)], {}),
        ([*range(500, 505), *range(9)], [*range(500, 505), 7, 8], {"wild": 7, "restarts": 1}),
    ],
)
def test_order_is_restored_without_any_wait(sent, expected, events):
    assert passed(fed(sent, counts := Counter())) == list(expected)
    assert +counts == events


@pytest.mark.parametrize(("held", "followed"), [([3], True), ([WILD], False), ([WILD, WILD + 1], True)])
def test_in_a_pause_only_a_credible_jump_is_followed(held, followed):
    sequencer = fed([0, *held])
    sequencer.expire(0.9)
    assert passed(sequencer) == [0]
    sequencer.expire(1)
    assert passed(sequencer) == [0, *held * followed]


def test_the_end_waits_for_what_it_overtook_and_rejects_what_lies_beyond():
    sequencer = fed([0, WILD], counts := Counter())
    sequencer.add(1, 2, None, now=0)
    assert sequencer.end is None
    sequencer.add(1, 1, np.array([1]), now=0)
    assert (passed(sequencer), sequencer.end, +counts) == ([0, 1], 2, {"wild": 1, "reordered": 1})


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.integers(0, 30) | st.integers(0, WILD), max_size=60))
def test_any_numbers_are_passed_on_in_order_or_counted_and_few_are_held(sent):
    sequencer = fed(sent, counts := Counter())
    assert len(sent) - len(sequencer.ready) - counts["duplicates"] - counts["too_late"] - counts["wild"] <= WINDOW
    sequencer.flush()
    assert len(passed(sequencer)) + counts["duplicates"] + counts["too_late"] + counts["wild"] == len(sent)
    ready = list(sequencer.ready)
    assert all(two.first > one.first or two.anew for one, two in itertools.pairwise(ready))
