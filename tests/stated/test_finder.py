import time

import numpy as np
import pytest
from stated.bursts import OTHER, RENEW, air_of, found, messages, noise, received

from rxpipe import Span, UsageError
from rxpipe.blocks.frontend.burst_finder import BurstFinder
from rxpipe.blocks.messages import Samples
from support.scenarios import started

AIR = air_of(RENEW, antennas=2, block_slots=8)  # a frame takes 960 samples
STARTS = [0, 960, 2500, 9000]
STREAM = received(AIR, STARTS, 9960)[0]
WRONG = {"in_turn": "+" * 52, "prefix": 32, "repeats": 2}


def starts_of(finder):
    return [each["start"] for each in finder.report()["bursts"]["first"]]


def values_of(bursts):
    return np.concatenate([burst.values for burst in bursts])


def test_finds_frames_at_the_very_start_and_end_and_back_to_back():
    finder, bursts = found(AIR, messages(STREAM))
    assert starts_of(finder) == STARTS
    assert [burst.span[:2] for burst in bursts] == [(frame, 1) for frame in range(4)]
    assert not finder.setup.dropped


@pytest.mark.parametrize("pieces", [3, 40, 2000])
def test_message_sizes_change_nothing(pieces):
    cuts = np.random.default_rng(pieces).choice(np.arange(1, len(STREAM)), pieces, replace=False).tolist()
    whole, cut = (values_of(found(AIR, messages(STREAM, each))[1]) for each in ((), cuts))
    np.testing.assert_array_equal(cut, whole)


@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_scale_and_dc_change_nothing(scale):
    finder, bursts = found(AIR, messages((STREAM + np.complex64(3 - 4j))[40:] * np.float32(scale)))
    np.testing.assert_allclose(values_of(bursts) / scale, values_of(found(AIR, messages(STREAM))[1][1:]), atol=1e-4)
    assert finder.report()["bursts"]["first"][0]["dc_db"] == pytest.approx(10 * np.log10(25 / 1.67), abs=1)


def test_takes_16_bit_samples():
    integers = np.round(np.stack([STREAM.real, STREAM.imag], axis=-1) * 4000).astype(np.int16)
    floats = values_of(found(AIR, messages(STREAM))[1])
    np.testing.assert_allclose(values_of(found(AIR, messages(integers))[1]) / 4000, floats, atol=1e-3)


@pytest.mark.parametrize(("offsets", "reach"), [([0.48, -0.3], 0.5), ([1.7, -0.9], 2)])
def test_measures_each_radios_carrier_offset(offsets, reach):
    air = air_of(RENEW, radios=2, antennas=2, block_slots=8)
    finder, _ = found(air, messages(received(air, [333], 1500, radio_offsets=offsets)[0]), carrier_range=reach)
    [frame] = finder.report()["bursts"]["first"]
    assert frame["start"] == 333
    np.testing.assert_allclose(frame["carrier_offset_hz"], np.multiply(offsets, 5e6 / 64), atol=200)


@pytest.mark.parametrize("table", [RENEW, OTHER], ids=["renew", "other"])
def test_finds_frames_as_weak_as_the_noise(table):
    air = air_of(table)
    starts = [500 + 5000 * frame for frame in range(4)]
    finder, _ = found(air, messages(received(air, starts, 20000, snr_db=0)[0]))
    assert starts_of(finder) == starts


@pytest.mark.parametrize("kind", ["jump", "told", "broken", "nan"])
def test_never_joins_across_a_gap(kind):
    before, missing, after = messages(STREAM, [1500, 1510])
    sent = {
        "jump": [before, after],
        "told": [before, Samples(missing.span, None, "gap"), after],
        "broken": [before, Samples(Span(1500, len(STREAM) - 1500), STREAM[1500:], broken=True)],
        "nan": [before, Samples(missing.span, missing.samples * np.nan), after],
    }[kind]
    finder, bursts = found(AIR, sent)
    assert [burst.span.first for burst in bursts] == [0, 2, 3]
    assert starts_of(finder) == [0, 2500, 9000]
    assert finder.setup.dropped == {"incomplete": 48}


@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("missed", [50, 64, 100, 130, 200])
def test_a_preamble_without_its_start_is_not_matched_late(missed, users):
    air = air_of(RENEW, antennas=2, block_slots=8, users=users)
    finder, _ = found(air, messages(received(air, [0, 2000], 3000)[0][missed:]))
    assert starts_of(finder) == [2000 - missed]


def test_stops_after_the_frames_asked_for():
    assert starts_of(found(AIR, messages(STREAM, [5000]), frames=2)[0]) == STARTS[:2]


def test_late_frames_are_dropped_in_real_time():
    finder = started(BurstFinder(), AIR, realtime=True, max_delay=1000)
    bursts = list(finder.process(Samples(Span(0, len(STREAM), time.monotonic() - 2000), STREAM)))
    assert (len(bursts), finder.setup.dropped) == (1, {"late": 3 * 48})


def test_noise_tones_and_data_are_no_frames_and_take_no_memory():
    rng, finder = np.random.default_rng(1), started(BurstFinder(), AIR)
    data = np.tile(STREAM[320:960], (16, 1))[:10000]
    tone = np.exp(2j * np.pi * 5 / 64 * np.arange(10000))[:, None] * [1, 1]
    for number, samples in enumerate([data, tone, 0 * tone, *noise(rng, 10, 10000, 1) * [1, 1]]):
        assert not list(finder.process(Samples(Span(10000 * number, 10000), samples.astype(np.complex64))))
        assert len(finder._held) < 2 * AIR.frame_length
    with pytest.raises(UsageError, match=r"No frame found in 130,000 samples\. At best"):
        finder.finish()


@pytest.mark.parametrize(
    ("stream", "changes", "message"),
    [
        (STREAM[:2500] * 0, {}, "The input is constant"),
        (STREAM[:2500], {"known_symbols": [WRONG]}, "At best.*known_symbols"),
        (STREAM[2000:4000], {"users": 3}, "Only part of the preamble.*air.users"),
        (STREAM[2000:3460], {"block_slots": 10}, "sample 500, but the input ends after 8 of its 10 slots"),
        (STREAM[2560:4000], {}, "lacks its first samples"),
    ],
    ids=["constant", "sequence", "users", "slots", "start"],
)
def test_says_why_no_frame_is_found(stream, changes, message):
    with pytest.raises(UsageError, match=f"No frame found.*{message}"):
        found(air_of(RENEW | {"antennas": 2, "block_slots": 8}, **changes), messages(stream))


def test_a_clean_signal_that_barely_matches_gets_a_warning(caplog):
    found(AIR, messages(STREAM))
    found(AIR, messages(received(AIR, [700], 2000, snr_db=0)[0]))
    assert not caplog.text
    found(AIR, messages(STREAM.conj()))  # this sequence resembles its own mirror image
    assert caplog.text.count("order of I and Q") == 1


def test_the_threshold_can_be_lowered_for_a_weak_signal():
    weak = messages(received(AIR, [700], 2000, snr_db=-7, taps=1)[0])
    with pytest.raises(UsageError, match=r"lower burst-finder\.threshold"):
        found(AIR, weak)
    assert starts_of(found(AIR, weak, threshold=0.1)[0]) == [700]
