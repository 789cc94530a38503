import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, Span
from rxpipe.blocks.frontend.slicer import Slicer
from rxpipe.blocks.messages import Samples
from rxpipe.errors import RunError
from support.scenarios import started

AIR = Air(radios=1, antennas=2, subcarriers=5, block_subcarriers=5, block_slots=3)
STREAM = np.arange(200, dtype=np.complex64).reshape(100, 2)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.sets(st.integers(1, 99), max_size=30), st.data(), st.sampled_from([None, 2]))
def test_gives_just_the_slots_that_came_whole(cuts, data, frames):
    slicer, came, found, first_sample = started(Slicer(), AIR, frames=frames), np.zeros(100, bool), [], None
    for first, end in itertools.pairwise([0, *sorted(cuts), 100]):
        fate = data.draw(st.sampled_from(["sent", "sent", "sent", "missing", "late"]))
        came[first:end] = fate == "sent"
        if fate != "missing":
            first_sample = first if first_sample is None else first_sample
            span = Span(first, end - first)
            found += slicer.process(Samples(span, STREAM[first:end]) if fate == "sent" else Samples(span, None, "late"))
    assert all(a.span.end <= b.span.first for a, b in itertools.pairwise(found))
    slots = {m.span.first + i: slot for m in found if m.samples is not None for i, slot in enumerate(m.samples)}
    limit = ((first_sample or 0) // 15 + frames) * 3 if frames else None
    assert list(slots) == np.flatnonzero(came.reshape(20, 5).all(axis=1)[:limit]).tolist()
    assert all(np.array_equal(slot, STREAM[5 * number : 5 * number + 5]) for number, slot in slots.items())


def test_never_joins_across_a_gap_of_unknown_length():
    slicer = started(Slicer(), AIR)
    slicer.process(Samples(Span(0, 7), STREAM[:7]))
    with pytest.raises(RunError, match="unknown number of samples"):
        slicer.process(Samples(Span(7, 8), STREAM[7:15], broken=True))
