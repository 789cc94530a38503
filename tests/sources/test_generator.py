import re
import tomllib

import numpy as np
import pytest

from reference import propagation, randomness
from reference.simulated import by_block, generate
from rxpipe import Air, Setup, Span, UsageError
from rxpipe.blocks.messages import Slots, Truth
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.sources import generator as generator_module
from rxpipe.blocks.sources.generator import Generator
from support.runs import ROOT

ODD = {"radios": 5, "antennas": 3, "users": 3, "subcarriers": 15, "block_subcarriers": 5, "pilot_length": 3}
LIVELY = {"speed_mps": 20, "activity": 0.7, "stay_seconds": 0.03, "away_seconds": 0.01}


def messages(setup, **settings):
    generator = Generator(**settings)
    generator.start(setup)
    return list(generator.stream())


def noiseless(air, truths):
    labels = by_block(truths, "sent")
    blocks = np.arange(len(labels)) % ((air.period_frames or len(labels)) * air.frame_blocks)
    index, sign = randomness.pilot_schedule(air.seed, blocks, air.users, air.pilot_length)
    turns = index[:, None] * np.arange(air.pilot_length)[:, None] / air.pilot_length
    sent = propagation.modulate(sign[:, None] * np.exp(-2j * np.pi * turns), labels, constellation(air.modulation))
    frames = len(labels) // air.frame_blocks
    return propagation.received(sent, by_block(truths, "channels"), frames, air.block_subcarriers)


@pytest.mark.parametrize(
    ("air", "settings"),
    [
        (Air(), {}),
        (Air(modulation="256qam", seed=9), {"sample_type": "ci16"}),
        (Air(**ODD, modulation="qpsk", period_frames=3), LIVELY),
        (Air(**ODD, modulation="64qam"), {"sample_type": "ci16", "snr_db": 60}),
        (Air(subcarriers=1, block_subcarriers=1, block_slots=100), {"snr_db": -5}),
    ],
)
def test_samples_are_the_stated_symbols_through_the_stated_channels_plus_noise(air, settings):
    samples, truths = generate(air, 44, **settings)
    noise = (samples - noiseless(air, truths)) / np.sqrt(truths[0].noise_power)
    assert np.mean(abs(noise) ** 2) == pytest.approx(1, abs=0.01)
    assert abs(noise).max() < 5
    assert abs(np.mean(noise[1:] * noise[:-1].conj())) < 0.01


@pytest.mark.parametrize("modulation", ["qpsk", "256qam"])
def test_every_symbol_is_equally_likely(modulation):
    sent = by_block(generate(Air(modulation=modulation), 16)[1], "sent")
    expected = sent.size / len(constellation(modulation))
    counts = np.bincount(sent.ravel())
    assert len(counts) == len(constellation(modulation))
    assert abs(counts - expected).max() < 4.5 * np.sqrt(expected)


def test_the_seed_decides_the_stream():
    first, again, other = (generate(Air(**ODD), 3, seed=seed)[0] for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize("slots", [1, 5, 14, 1000])
def test_slots_per_message_only_cuts_the_stream(slots):
    air = Air(**ODD)
    parts = messages(Setup(air, frames=11, connected=frozenset({"slots"})), slots_per_message=slots)
    assert max(part.span.count for part in parts) == min(slots, air.batch_frames * air.block_slots)
    assert [part.span.first for part in parts] == [0, *np.cumsum([len(part.samples) for part in parts[:-1]])]
    np.testing.assert_array_equal(
        np.concatenate([part.samples for part in parts]).ravel(), generate(air, 11)[0].ravel()
    )


def test_frames_are_the_same_after_late_ones_and_in_any_spans(monkeypatch):
    air = Air(**ODD)
    whole, _ = generate(air, 56, **LIVELY)
    spans = [(Span(0, 1), True), (Span(1, 50), False), (Span(51, 3), True), (Span(54, 2), True)]
    monkeypatch.setattr(generator_module, "paced_spans", lambda *_: spans)
    stream = messages(Setup(air, frames=56, realtime=True), **LIVELY)
    assert [type(message) for message in stream] == [Truth, Slots, Slots, Truth, Slots, Truth, Slots]
    late = stream[2]
    assert (late.span[:2], late.samples, late.loss) == ((14, 700), None, "late")
    for truth, slots in (stream[0:2], stream[3:5], stream[5:7]):
        assert slots.span[:2] == (14 * truth.span.first, 14 * truth.span.count)
        np.testing.assert_array_equal(slots.samples.ravel(), whole[truth.span.first : truth.span.end].ravel())


def test_seconds_set_the_length_unless_the_run_does():
    air = Air(**ODD)
    assert messages(Setup(air), seconds=0.021)[-1].span.end == 21 * 14
    assert messages(Setup(air), seconds=1e-9)[-1].span.end == 14
    assert messages(Setup(air, frames=3), seconds=0.021)[-1].span.end == 3 * 14


def test_sixteen_bit_samples_have_their_layout_and_room_to_spare():
    _, slots = messages(Setup(Air(), frames=8), sample_type="ci16", snr_db=70)
    assert (slots.samples.dtype, slots.samples.shape) == (np.int16, (112, 120, 32, 2))
    assert 4096 < abs(slots.samples).max() < 32767


@pytest.mark.parametrize(
    ("air", "settings", "words"),
    [
        (Air(), {"away_seconds": 1}, "Set traffic.stay_seconds"),
        (Air(users=9), {"layout": "squares"}, "multiple of air.radios"),
        (Air(), {"min_distance_m": 100}, "Lower it to 50"),
        (Air(radios=64, antennas=64, users=100), {}, "Lower air.users"),
        (Air(), {"area_m": 200}, "of 8 radios fit .* raise traffic.area_m to 600"),
        (Air(), {"area_m": 900, "reach": "corners"}, "need the grid"),
        (Air(), {"snr_reference": "mean"}, "Set that too"),
        (Air(training="gst", block_subcarriers=1, comb=2), {}, "Set traffic.taps, to 30 or fewer"),
        (Air(), {"tap_decay": 1}, "Set traffic.taps, or remove"),
        (Air(radios=256), {"taps": 4000}, "Lower traffic.taps"),
        (Air(), {"surfaces": 1, "reach": "corners"}, "Set traffic.reach"),
        (Air(), {"surfaces": 200, "surface_elements": 4000}, "Lower traffic.surfaces"),
        (Air(), {"activity": 0}, "traffic.activity is 0"),
        (Air(), {"snr": 3}, "Did you mean 'snr_db'"),
    ],
)
def test_bad_settings_name_the_fix(air, settings, words):
    with pytest.raises(UsageError, match=words):
        Generator.from_table("traffic", settings).check(air)


def test_the_manuals_scenarios_run():
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "generator.md").read_text(), re.DOTALL)
    assert examples
    for tables in map(tomllib.loads, examples):
        samples, _ = generate(Air(**tables["air"]), 1, **tables["traffic"])
        assert 1.1 < np.mean(abs(samples) ** 2) < np.inf
