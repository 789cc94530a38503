"""The generator's and the replay's time-domain streams."""

import dataclasses
import itertools
import logging

import numpy as np
import pytest

from reference import sampling
from rxpipe import Air, Setup, Span, UsageError
from rxpipe.blocks import ofdm
from rxpipe.blocks.messages import Samples, Slots, Truth
from rxpipe.blocks.simulation.transmitters import by_slot
from rxpipe.blocks.sources import generator as generator_module
from rxpipe.blocks.sources.generator import Generator
from rxpipe.blocks.sources.replay import Replay

SMALL = {"radios": 2, "antennas": 2, "users": 2, "subcarriers": 24, "block_slots": 3}
PLAIN = Air(**SMALL, fft_size=32, cyclic_prefix=4)
MARKED = dataclasses.replace(PLAIN, preamble=True, period_frames=8)
ODD = Air(
    radios=3,
    antennas=1,
    users=3,
    subcarriers=15,
    block_subcarriers=5,
    block_slots=3,
    fft_size=21,
    cyclic_prefix=[3, 0, 2],
    skip_dc=True,
    preamble=True,
    period_frames=5,
)
LOOPABLE = {"start_samples": 300, "radio_delay": 9, "user_delay": 3, "radio_carrier_hz": 2000, "user_carrier_hz": 900}
EVERYTHING = LOOPABLE | {"radio_clock_ppm": 1000}


def started(air, frames, source=Generator, **settings):
    generator = source(**settings)
    generator.start(Setup(air, frames=frames))
    return generator


def joined(generator):
    parts = [message for message in generator.stream() if isinstance(message, Samples)]
    assert [part.span.first for part in parts] == [0, *(part.span.end for part in parts[:-1])]
    assert all(len(part.samples) == part.span.count for part in parts)
    return np.concatenate([part.samples for part in parts])


def stream(air, frames, source=Generator, **settings):
    return joined(started(air, frames, source, **settings))


def twin(generator, count, frames, period=2**62):
    air = generator.air
    scenes = [generator._uplink.scene(Span(frame % period, 1), mute=False) for frame in range(frames)]
    sent = np.concatenate([by_slot(air, scene[0]) * scene[2].active[0, 0] for scene in scenes])
    channels = np.concatenate([scene[1] for scene in scenes])
    channels = np.repeat(channels, air.subcarriers // channels.shape[1], axis=1)
    symbols = sampling.symbols_of(air, ofdm.preamble_slots(air), sent)
    return sampling.received(air, symbols, channels, count, generator.report().get("impairments", {}))


def power(samples):
    return np.mean(abs(samples) ** 2)


@pytest.mark.parametrize("settings", [{}, {"taps": 3}], ids=["blocks", "taps"])
@pytest.mark.parametrize("training", ["random-pilots", "gst"])
def test_the_subcarriers_hold_what_the_frequency_domain_does_at_the_same_snr(training, settings):
    flat = started(Air(**SMALL, training=training), 40, snr_db=30, **settings)
    slots = np.concatenate([message.samples for message in flat.stream() if isinstance(message, Slots)])
    samples = stream(dataclasses.replace(PLAIN, training=training), 40, snr_db=30, **settings)
    spectrum = np.fft.fft(samples.reshape(-1, 36, 4)[:, 4:], axis=1, norm="ortho")
    assert power(spectrum[:, np.arange(-12, 12)] - slots) == pytest.approx(2, rel=0.04)  # two draws of the noise
    assert power(spectrum[:, 12:20]) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize(
    ("air", "settings"),
    [
        (MARKED, {}),
        (PLAIN, {"radio_delay": [-2, 7.25]}),
        (PLAIN, {"radio_delay": [-2.5, -2.5]}),
        (PLAIN, {"user_delay": [0, 107.5], "taps": 2}),
        (MARKED, {"start_samples": [17], "radio_clock_ppm": [-700, -700], "user_carrier_hz": [7000, 0]}),
        (MARKED, EVERYTHING | {"speed_mps": 30, "activity": 0.7}),
        (ODD, EVERYTHING),
        (dataclasses.replace(ODD, period_frames=None), LOOPABLE),
    ],
)
def test_every_sample_agrees_with_the_twin(air, settings):
    generator = started(air, 18, snr_db=100, **settings)
    samples = joined(generator)
    expected = twin(generator, len(samples), 21)
    assert abs(samples - expected).max() < 1e-4 * np.sqrt(power(expected))


def test_clocks_may_drift_apart_by_more_than_a_frame():
    air = Air(**SMALL | {"subcarriers": 12, "block_slots": 1}, fft_size=12, cyclic_prefix=1, pilot_length=2)
    generator = started(air, 600, snr_db=100, radio_clock_ppm=[-999.7, 999.7])
    samples = joined(generator)
    expected = twin(generator, len(samples), 603)
    assert abs(samples - expected).max() < 1e-4 * np.sqrt(power(expected))


def test_the_stream_ends_when_the_last_frame_has_reached_every_radio():
    samples = stream(MARKED, 9, start_samples=[50], radio_delay=[1, 3.5], user_delay=[2, 0])
    assert len(samples) == 50 + 2 * 16 * 32 + 9 * 108 + 6
    assert power(samples[:50]) == pytest.approx(1, rel=0.25)


def test_drawn_values_fill_their_bounds_and_follow_the_seed():
    air = dataclasses.replace(MARKED, radios=40, antennas=1, users=40)
    drawn, other = (started(air, 1, seed=seed, **EVERYTHING).report()["impairments"] for seed in (1, 2))
    assert drawn["start_samples"] != other["start_samples"]
    assert 0 <= drawn.pop("start_samples") <= 300
    for key, values in drawn.items():
        shares, least = np.array(values) / EVERYTHING[key], 0 if "delay" in key else -1
        assert least <= shares.min() < least + 0.25
        assert 0.75 < shares.max() <= 1
        assert values != other[key]


def test_neither_batching_nor_late_frames_change_a_bit(monkeypatch):
    settings = EVERYTHING | {"dc_offset": 0.1, "speed_mps": 30}
    whole = stream(MARKED, 20, **settings)
    np.testing.assert_array_equal(stream(MARKED, 20, slots_per_message=2, **settings), whole)
    spans = [Span(first, end - first) for first, end in itertools.pairwise([0, 1, 4, 7, 8, 15, 16, 20])]
    monkeypatch.setattr(generator_module, "paced_spans", lambda *_: ((span, span.first != 4) for span in spans))
    parts = [message for message in started(MARKED, 20, **settings).stream() if isinstance(message, Samples)]
    assert [part.loss for part in parts] == ["", "", "late", "", "", "", ""]
    assert [part.span.first for part in parts[1:]] == [part.span.end for part in parts[:-1]]
    for part in parts[:2] + parts[3:]:
        np.testing.assert_array_equal(part.samples, whole[part.span.first : part.span.end])


@pytest.mark.parametrize(("settings", "shifted"), [({"adc_bits": 8}, False), ({"user_delay": 1}, True)])
def test_the_truth_comes_first_and_says_whether_its_channels_hold(settings, shifted):
    messages = list(started(PLAIN, 10, **settings).stream())
    assert [type(message) for message in messages] == [Truth, Samples] * 2
    assert [(*truth.span[:2], truth.shifted) for truth in messages[::2]] == [(0, 8, shifted), (8, 2, shifted)]


def test_the_converters_follow_each_radios_level():
    clean = stream(PLAIN, 200, snr_db=20)
    levels = np.repeat(np.sqrt((abs(clean.reshape(-1, 2, 2)) ** 2).mean(axis=(0, 2))), 2)
    dc = stream(PLAIN, 200, snr_db=20, dc_offset=[0.5, 0]) - clean
    np.testing.assert_allclose(dc, np.broadcast_to(dc[0], dc.shape), atol=1e-4)
    np.testing.assert_allclose(abs(dc[0]) / levels, [0.5, 0.5, 0, 0], rtol=0.06)

    parts, clipped = clean.view(np.float32), stream(PLAIN, 200, snr_db=20, clip_db=-6).view(np.float32)
    limits = clipped.max(axis=0)
    np.testing.assert_allclose(limits[::2] / levels, 0.5, rtol=0.06)
    np.testing.assert_array_equal(clipped, np.clip(parts, -limits, limits))

    coarse = stream(PLAIN, 200, snr_db=20, clip_db=-6, adc_bits=[1, 3]).view(np.float32)
    for column, steps in (0, 2), (7, 8):
        allowed = limits[column] * (2 * np.arange(steps) + 1 - steps) / steps
        nearest = allowed[abs(parts[:, column, None] - allowed).argmin(axis=1)]
        np.testing.assert_allclose(coarse[:, column], nearest, rtol=1e-5)


def test_16_bit_samples_are_the_same_stream():
    floats, integers = (stream(MARKED, 4, snr_db=10, sample_type=kind, **EVERYTHING) for kind in ("cf32", "ci16"))
    assert integers.dtype == np.int16
    assert abs(integers.reshape(len(floats), -1) - 8 * floats.view(np.float32)).max() < 0.501


@pytest.mark.parametrize("air", [MARKED, dataclasses.replace(PLAIN, period_frames=16)], ids=["preamble", "none"])
def test_a_replay_has_no_seam(air, monkeypatch):
    spans = [Span(first, count) for start in range(0, 40, 8) for first, count in ((start, 3), (start + 3, 5))]
    monkeypatch.setattr(generator_module, "paced_spans", lambda *_: ((span, True) for span in spans))
    replay = started(air, 40, Replay, snr_db=100, **LOOPABLE | {"start_samples": 300 * air.preamble})
    samples = joined(replay)
    expected = twin(replay, len(samples), 42, air.period_frames)
    assert abs(samples - expected).max() < 1e-4 * np.sqrt(power(expected))


def test_a_replay_starts_as_the_generator_does():
    replayed, generated = (
        stream(MARKED, 8, source, sample_type="ci16", start_samples=99) for source in (Replay, Generator)
    )
    np.testing.assert_array_equal(replayed, generated)


@pytest.mark.parametrize(
    ("source", "air", "settings", "message"),
    [
        (Generator, Air(), {"clip_db": 0}, "traffic.clip_db acts on a time-domain stream"),
        (Generator, PLAIN, {"start_samples": 5}, "air.preamble=true"),
        (Generator, MARKED, {"start_samples": 2**40}, "traffic.start_samples has"),
        (Generator, MARKED, {"user_delay": [1, 2, 3]}, "Give 2, one for each user"),
        (Generator, MARKED, {"radio_delay": -1}, "must be from 0 to 108"),
        (Generator, MARKED, {"radio_carrier_hz": [0, float("nan")]}, "radio_carrier_hz has nan"),
        (Generator, MARKED, {"adc_bits": 0}, "must be from 1 to 24"),
        (Replay, MARKED, {"radio_clock_ppm": 1}, "never repeat"),
    ],
)
def test_impairments_that_cannot_be_are_refused(source, air, settings, message):
    with pytest.raises(UsageError, match=message):
        source(**settings).check(air)


@pytest.mark.parametrize(("settings", "word"), [({"radio_carrier_hz": 50}, "air.preamble"), ({"taps": 9}, "prefix")])
def test_it_warns_of_what_would_mislead(settings, word, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("rxpipe"), "propagate", True)
    started(dataclasses.replace(MARKED, cyclic_prefix=12), 1, **settings)
    assert not caplog.text
    started(PLAIN, 1, **settings)
    assert word in caplog.text
