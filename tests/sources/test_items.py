"""Messages of GNU Radio's items, fed by hand."""

import contextlib
import itertools
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rxpipe import Air, UsageError
from rxpipe.blocks.formats.gnuradio_wire import Tag, header_bytes
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.frontend.slicer import Slicer
from rxpipe.blocks.sources.aligner import Aligner
from rxpipe.blocks.sources.items import ItemOptions, ItemStream
from rxpipe.errors import RunError
from support.runs import ROOT
from support.scenarios import started

AIR = Air(radios=1, antennas=4, subcarriers=100, block_subcarriers=100, block_slots=10, slot_rate=10000)
STREAM = np.random.default_rng(1).standard_normal((20000, 8), np.float32).view(np.complex64)
SHORTS = (300 * STREAM.view(np.float32)).astype(np.int16).reshape(-1, 4, 2)
REAL = ROOT.parent / "shared/data/gnuradio/pub_tagged_vlen4.bin"


def tagged(first, end, *tags, stream=STREAM):
    return header_bytes(first, tags) + stream[first:end].tobytes()


def stamps(item, sample):
    return [Tag(item, "rx_time", (1_800_000_000, 0.25 + sample / 1e6))] * 4


def fed(messages, air=AIR, **options):
    aligner = Aligner(["the radio"], air)
    stream = ItemStream("the radio", air, air.channels, ItemOptions(**options), aligner, 0)
    for message in messages:
        stream.add(memoryview(message), interrupted=False)
    stream.flush()
    return list(aligner.take()), aligner.report()


def stretches(found):
    """The samples that came, as (first, end), with those that follow on joined."""
    edges = [edge for message in found for edge in (message.span.first, message.span.end)]
    kept = [edge for edge in edges if edges.count(edge) == 1]
    return list(zip(kept[::2], kept[1::2], strict=True))


def assert_in_place(found, stream=STREAM):
    for message in found:
        np.testing.assert_array_equal(message.samples, stream[message.span.first : message.span.end], strict=True)


@pytest.mark.parametrize("lost", [1, 2])
def test_a_lost_message_is_counted_and_later_frames_stay_on_their_grid(lost):
    messages = [tagged(first, end) for first, end in itertools.pairwise([0, 4095, 8190, 12285, 16380, 20000])]
    found, report = fed(messages[:lost] + messages[lost + 1 :])
    assert report == {"gaps": 1, "missing_samples": 4095, "breaks": 0}
    slicer, framer = started(Slicer(), AIR), started(Framer(), AIR)
    whole = [frames for message in found for slots in slicer.process(message) for frames in framer.process(slots)]
    numbers = [number for frames in whole for number in range(frames.span.first, frames.span.end)]
    assert numbers == [*range(4 * lost), *range(4 * lost + 5, 20)]
    assert np.array_equal(np.concatenate([m.samples for m in whole]), STREAM.reshape(20, 10, 100, 4)[numbers])
    assert framer.setup.dropped.total() == 5


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.sets(st.integers(1, 399), max_size=30), st.data())
def test_interleaved_values_may_be_cut_and_lost_anywhere(cuts, data):
    pieces = [piece for piece in itertools.pairwise([0, *sorted(cuts), 400]) if data.draw(st.integers(0, 4))]
    found, _ = fed([tagged(*piece, stream=SHORTS.ravel()) for piece in pieces], datatype="ci16", item_bytes=2)
    came = np.isin(np.arange(400), [value for piece in pieces for value in range(*piece)]).reshape(50, 8).all(axis=1)
    assert [n for first, end in stretches(found) for n in range(first, end)] == np.flatnonzero(came).tolist()
    assert_in_place(found, SHORTS)


@pytest.mark.parametrize("shape", [(-1,), (-1, 400)], ids=["interleaved", "slots"])
def test_the_index_shows_other_items_even_to_a_late_subscriber(shape):
    items = STREAM[:1000].reshape(shape)
    cuts = [len(items) * tenths // 10 + (len(items) > 10) for tenths in (1, 3, 4, 8)]
    found, _ = fed([tagged(*piece, stream=items) for piece in itertools.pairwise([*cuts, len(items)])])
    assert stretches(found) == [(100 + (len(items) > 10), 1000)]
    assert_in_place(found)


def test_a_time_that_agrees_is_no_event_and_a_late_one_is_one_gap():
    agreeing = [tagged(0, 500, *stamps(0, 0)), tagged(500, 900, *stamps(500, 500), *stamps(700, 700))]
    found, report = fed(agreeing)
    assert (stretches(found), report["gaps"]) == ([(0, 900)], 0)
    overflowed = np.delete(STREAM, np.s_[950:1950], axis=0)
    later = [tagged(900, 1000, *stamps(950, 1950), stream=overflowed), tagged(1000, 1100, stream=overflowed)]
    found, report = fed(agreeing + later)
    assert stretches(found) == [(0, 950), (1950, 2100)]
    assert report == {"gaps": 1, "missing_samples": 1000, "breaks": 0}
    assert_in_place(found)


def test_an_index_that_goes_back_is_never_joined_on():
    found, _ = fed([tagged(0, 150), tagged(150, 250), tagged(0, 100)])
    slicer = started(Slicer(), AIR)
    slicer.process(found[0])
    with pytest.raises(RunError, match="unknown number"):
        slicer.process(found[1])


WHOLE_ITEMS = [Tag(0, "x" * 24, True)]  # makes the header two items long


@pytest.mark.parametrize("tags", [[], WHOLE_ITEMS], ids=["19 bytes", "whole items"])
def test_a_header_is_never_taken_for_samples(tags):
    assert len(header_bytes(0, tags)) in (19, 64)
    found, _ = fed([tagged(0, 100, *tags)])
    assert stretches(found) == [(0, 100)]
    assert_in_place(found)
    with pytest.raises(UsageError, match=r"Pass Tags is on.*--set source.tags=true"):
        fed([tagged(0, 100, *tags)], tags=False)
    with pytest.raises(UsageError, match=r"gained their tag header.*Pass Tags on"):
        fed([STREAM[:100].tobytes(), tagged(0, 100, *tags)])


def test_samples_that_start_with_the_magic_are_samples():
    found, _ = fed([b"\xf0\x5f\x01" + STREAM[:100].tobytes()[3:]])
    assert np.array_equal(found[0].samples[1:], STREAM[1:100])


def thirds(stream):
    return [tagged(first, first + 96, stream=stream) for first in range(0, 480, 96)]


@pytest.mark.parametrize(
    ("messages", "options", "expected"),
    [
        ([STREAM[:9].tobytes()], {"tags": True}, "Pass Tags is off.*--set source.tags=false"),
        ([tagged(0, 9), STREAM[:9].tobytes()], {}, "lost their tag header"),
        ([tagged(0, 0, *WHOLE_ITEMS)[:-3]], {}, "header .* cannot be read: it ends inside"),
        ([b"\xf0\x5f\x02" + tagged(0, 9)[3:]], {}, "its version is 2"),
        (thirds(STREAM[:, :3]), {}, "items of 24 bytes, not 32.*air.antennas.*source.item_bytes=24"),
        (thirds(STREAM.reshape(-1, 8)), {}, "items of 64 bytes, not 32"),
        (thirds(STREAM), {"item_bytes": 8}, "items of 32 bytes, not 8"),
        ([STREAM.tobytes()[:100]], {}, "100 bytes, which are not whole items.*source.datatype"),
        ([STREAM.tobytes()[:24]], {"item_bytes": 32}, "not whole items of 32"),
        ([bytes(64000), SHORTS[:999].tobytes()], {}, "do not look like cf32.*--set source.datatype=ci16"),
        (thirds(SHORTS), {}, "--set source.datatype=ci16"),
        ([STREAM[:999].tobytes()], {"datatype": "ci16"}, "--set source.datatype=cf32"),
        ([], {"datatype": "float"}, "Give a complex type"),
        ([tagged(0, 9, Tag(0, "rx_rate", 2e6))], {}, "2,000,000 .* 1,000,000.*--set air.slot_rate=20000"),
        ([tagged(0, 9, Tag(0, "rx_time", 1.5))], {}, "rx_time .* not a tuple"),
    ],
    ids=range(15),
)
def test_bad_input_is_refused_with_its_cause_and_fix(messages, options, expected):
    with pytest.raises(UsageError, match=expected):
        fed(messages, **options)


def test_in_the_time_domain_the_rate_is_named_and_a_wrong_tag_can_be_overruled():
    air, messages = Air(radios=1, fft_size=128, cyclic_prefix=16), [tagged(0, 9, Tag(0, "rx_rate", 1.92e6))]
    with pytest.raises(UsageError, match=r"--set air.sample_rate=1920000\b.*source.check_rate=false"):
        fed(messages, air)
    assert stretches(fed(messages, air, check_rate=False)[0]) == [(0, 9)]


def test_bare_messages_that_are_not_whole_vectors_get_one_warning(caplog):
    with caplog.at_level(logging.WARNING, "rxpipe"):
        found, _ = fed([part.tobytes() for part in np.split(STREAM[:100].ravel(), [3, 90, 201])])
    assert stretches(found) == [(0, 100)]
    assert_in_place(found)
    assert len(caplog.messages) == 1 and "air.antennas" in caplog.text and "source.item_bytes=8" in caplog.text


@pytest.mark.skipif(not REAL.exists(), reason="the message saved from GNU Radio is not beside the project")
def test_reads_a_message_saved_from_gnu_radio():
    (found,), _ = fed([REAL.read_bytes()])
    assert np.array_equal(found.samples, np.arange(2047)[:, None] + 1j * np.arange(4))
    assert found.samples.flags.writeable and found.samples.ctypes.data % 64 == 0


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 120), st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_headers_give_samples_or_a_clear_error(damage):
    tags = [stamps(0, 0)[0], Tag(0, "rx_rate", 1e6)]
    messages = [bytearray(tagged(0, 9, *tags)), bytearray(tagged(9, 20)), bytearray(tagged(20, 30, *stamps(20, 20)))]
    for number, place, value in damage:
        messages[number][place] = value
    with contextlib.suppress(UsageError, RunError):
        found, _ = fed(map(bytes, messages))
        assert all(one.span.end <= two.span.first for one, two in itertools.pairwise(found))
