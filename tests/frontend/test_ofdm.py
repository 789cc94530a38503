import functools
import time

import numpy as np
import pytest

from reference.over_the_air import received
from rxpipe import Air, Span, UsageError
from rxpipe.blocks.frontend.framer import Framer
from rxpipe.blocks.frontend.ofdm import Ofdm
from rxpipe.blocks.messages import Samples
from rxpipe.blocks.ofdm import frame_start
from support.scenarios import changed, started

PLAIN = Air(radios=3, antennas=2, users=2, subcarriers=48, fft_size=64, cyclic_prefix=8)
AIR = changed(PLAIN, preamble=True, period_frames=6)
OFFSETS = {"start": 1234, "delays": (0, 5.3, 2.5), "carriers": (2000, -2000, 300), "ppm": (10, -20, 0)}


@functools.cache
def impaired():
    return received(AIR, 36, **OFFSETS)


def pieces(samples, size=5000, first=0):
    return [
        Samples(Span(first + at, len(part := samples[at : at + size])), part) for at in range(0, len(samples), size)
    ]


class Result:
    def __init__(self, air, messages, frames=None, **settings):
        front, framer = started(Ofdm(**settings), air, frames=frames), started(Framer(), air)
        self.messages = [
            each for message in messages for slots in front.process(message) for each in framer.process(slots)
        ]
        front.finish()
        framer.finish()
        self.frames = {each.span.first + at: frame for each in self.messages for at, frame in enumerate(each.samples)}
        self.report = front.report()["synchronisation"]
        lost = front.setup.dropped + framer.setup.dropped
        self.dropped, self.air = {cause: blocks // air.frame_blocks for cause, blocks in lost.items()}, air

    def of(self, kind, key):
        return [each[key] for each in self.report[kind]]

    def error_db(self, sent, frames=None):
        """For each radio, what one channel for each block leaves unexplained, against a link's mean power."""
        frames, air = list(frames or self.frames), self.air

        def blocks(values):
            by_position = np.reshape(
                values, (len(frames), air.block_slots, air.frame_blocks, air.block_subcarriers, -1)
            )
            return by_position.swapaxes(1, 2).reshape(len(frames) * air.frame_blocks, air.block_samples, -1)

        x, y = blocks(sent[frames]), blocks([self.frames[frame] for frame in frames])
        error = abs(y - x @ (np.linalg.pinv(x) @ y)) ** 2
        return 10 * np.log10(error.reshape(-1, air.radios, air.antennas).mean(axis=(0, 2)) + 1e-30)


@pytest.mark.parametrize(
    "keys", [{}, {"skip_dc": True}, {"cyclic_prefix": [10] + [8] * 13}, {"fft_size": 60, "cyclic_prefix": 0}]
)
def test_without_a_preamble_the_stream_starts_on_frame_0(keys):
    air = changed(PLAIN, **keys)
    samples, sent = received(air, 9, snr_db=200)
    result = Result(air, pieces(samples))
    assert (list(result.frames), result.dropped) == (list(range(9)), {})
    gains = np.linalg.lstsq(sent.reshape(-1, air.users), np.reshape(list(result.frames.values()), (-1, air.channels)))
    assert gains[1].max() / sent[..., 0].size < 1e-10
    assert np.mean(abs(gains[0]) ** 2) == pytest.approx(np.mean(abs(samples) ** 2) * air.fft_size / 96, rel=0.1)


def test_finds_the_frames_and_reports_each_radios_offsets():
    samples, sent = impaired()
    result = Result(AIR, pieces(samples))
    assert (list(result.frames), result.dropped, result.report["locks"]) == (list(range(36)), {}, 1)
    assert result.error_db(sent, range(12, 36)).max() < -39
    assert result.report["start_sample"] == 1234
    assert result.of("radios", "carrier_hz") == pytest.approx(OFFSETS["carriers"], abs=1)
    assert result.of("radios", "clock_ppm") == pytest.approx(OFFSETS["ppm"], abs=0.5)
    delays = np.add(OFFSETS["delays"], 1e-6 * frame_start(AIR, 30) * np.array(OFFSETS["ppm"]))
    assert result.of("radios", "delay_samples") == pytest.approx(delays - delays.min(), abs=0.03)


def test_tells_the_users_offsets_from_the_radios():
    air, users = changed(AIR, users=3), {"user_carriers": (100, -100, 0), "user_delays": (-1, 0.25, 0.75)}
    result = Result(air, pieces(received(air, 12, snr_db=20, **OFFSETS, **users)[0]))
    assert result.of("users", "carrier_hz") == pytest.approx(users["user_carriers"], abs=3)
    assert result.of("users", "delay_samples") == pytest.approx(users["user_delays"], abs=0.05)
    assert result.of("radios", "carrier_hz") == pytest.approx(OFFSETS["carriers"], abs=3)


def test_users_may_be_4_percent_of_a_subcarrier_apart():
    carriers = np.array([0.02, -0.02]) * AIR.stream_rate / AIR.fft_size
    result = Result(AIR, pieces(received(AIR, 1, snr_db=20, user_carriers=carriers, **OFFSETS)[0]))
    assert result.of("radios", "heard") == [True] * 3
    assert result.of("users", "carrier_hz") == pytest.approx(carriers, abs=10)


@pytest.mark.parametrize("seed", range(8))
def test_locks_at_any_start_and_a_low_snr(seed):
    random = np.random.default_rng(seed)
    start, carriers = int(random.integers(3000)) * (seed > 0), random.uniform(-7000, 7000, 3)
    result = Result(AIR, pieces(received(AIR, 7, start, carriers=carriers, snr_db=-3, seed=seed)[0]))
    assert (list(result.frames), result.report["locks"]) == (list(range(7)), 1)
    assert abs(result.report["start_sample"] - start) <= 2
    assert result.of("radios", "carrier_hz") == pytest.approx(carriers, abs=100)


def test_a_carrier_offset_may_be_several_subcarriers():
    carriers = (40_000, -7900, -21_000)
    samples, sent = received(AIR, 7, 100, carriers=carriers)
    result = Result(AIR, pieces(samples))
    assert result.of("radios", "carrier_hz") == pytest.approx(carriers, abs=2)
    assert result.error_db(sent).max() < -39


def test_a_delay_beyond_the_prefix_and_an_early_radio_leave_no_error_floor():
    samples, sent = received(AIR, 7, 500, delays=(0, 19, -2))
    result = Result(AIR, pieces(samples))
    assert result.of("radios", "delay_samples") == pytest.approx([2, 21, 0], abs=0.05)
    assert result.error_db(sent).max() < -39


def test_the_window_starts_inside_the_prefix_without_a_preamble_too():
    air = changed(PLAIN, block_subcarriers=1)
    samples, sent = received(air, 3, delays=(0, 5, -2))
    assert Result(air, pieces(samples)).error_db(sent).max() < -39
    assert Result(air, pieces(samples), advance=0).error_db(sent)[2] > -20


@pytest.mark.parametrize("size", [37, 1008, 10**6])
def test_the_size_of_the_messages_changes_no_bit(size):
    samples = impaired()[0] + np.float32(0.5)
    usual, other = (Result(AIR, pieces(samples, each, first)) for each, first in ((5000, 0), (size, 10**15)))
    assert np.array_equal(list(usual.frames.values()), list(other.frames.values()))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_samples_does_not_matter(scale):
    usual, scaled = (Result(AIR, pieces(impaired()[0] * np.float32(each))) for each in (1, scale))
    assert np.allclose(np.divide(list(scaled.frames.values()), scale), list(usual.frames.values()), atol=2e-3)


def test_takes_16_bit_samples():
    samples, sent = impaired()
    parts = np.rint(2000 * samples[..., None].view(np.float32)).astype(np.int16)
    assert Result(AIR, pieces(parts)).error_db(sent, range(12, 36)).max() - 20 * np.log10(2000) < -39


def test_removes_dc():
    air = changed(AIR, skip_dc=True)
    samples, sent = received(air, 30, **OFFSETS)
    result, left = (Result(air, pieces(samples + np.complex64(1 - 1j)), remove_dc=each) for each in (True, False))
    assert result.of("radios", "dc") == pytest.approx([np.sqrt(2)] * 3, abs=0.01)
    assert result.error_db(sent, range(16, 30)).max() < -38 < -20 < left.error_db(sent).max()


def test_goes_on_at_once_after_a_gap_of_known_length():
    samples, sent = impaired()
    cut, resumed = 1234 + frame_start(AIR, 10) + 500, 1234 + frame_start(AIR, 14) + 500
    result = Result(AIR, pieces(samples[:cut]) + pieces(samples[resumed:], first=resumed))
    assert list(result.frames) == [*range(10), *range(15, 36)]
    assert (result.dropped, result.report["locks"]) == ({"incomplete": 2, "gap": 3}, 1)
    assert result.error_db(sent, range(15, 36)).max() < -38


@pytest.mark.parametrize(("told", "lost"), [(True, 777), (False, 777), (False, 64), (False, 130)])
def test_locks_again_after_a_loss_of_unknown_length(told, lost, caplog):
    samples, sent = impaired()
    cut = 1234 + frame_start(AIR, 9) + 500
    after = pieces(samples[cut + lost :], first=cut)
    after[0].broken = told
    result = Result(AIR, pieces(samples[:cut]) + after)
    assert (result.report["locks"], result.dropped) == (2, {"gap": 3} if told else {})
    assert result.error_db(sent, range(18, 36)).max() < -38
    assert ("unknown number of samples" if told else "may be wrong") in caplog.text


def test_such_a_loss_ends_a_stream_that_has_no_more_preambles():
    messages = pieces(received(PLAIN, 8)[0])
    messages[1].broken = True
    with pytest.raises(UsageError, match=r"air\.period_frames"):
        Result(PLAIN, messages)


def test_a_huge_gap_costs_no_time():
    samples, far = impaired()[0][1234:], 10**9 * (frame_start(AIR, 6) - frame_start(AIR, 0))
    result = Result(changed(AIR, preamble=False), pieces(samples) + pieces(samples, first=far))
    assert result.dropped["gap"] > 10**9


@pytest.mark.parametrize(("noise", "words"), [(0, "sent only zeros"), (1e-3, "does not hear")])
def test_a_dead_radio_is_named_and_the_others_go_on(noise, words, caplog):
    samples, sent = impaired()
    samples = samples.copy()
    samples[:, 2:4] = noise * np.random.default_rng(0).normal(size=(len(samples), 4)).view(complex)
    samples[9000, 0] = np.nan
    result = Result(AIR, pieces(samples))
    assert (result.of("radios", "heard"), result.of("radios", "carrier_hz")[1]) == ([True, False, True], None)
    assert result.error_db(sent, range(12, 36))[::2].max() < -39
    assert f"Radio 1 {words}" in caplog.text


@pytest.mark.parametrize("kind", ["noise", "tone", "zeros", "no preamble"])
def test_says_that_no_frame_was_found(kind):
    samples = received(PLAIN, 30, snr_db=-40 if kind == "noise" else 40)[0]
    if kind in ("tone", "zeros"):
        samples[:] = (kind == "tone") * np.exp(0.3j * np.arange(len(samples)))[:, None]
    with pytest.raises(UsageError, match=r"No frame was found.*air\.preamble=false"):
        Result(AIR, pieces(samples))


@pytest.mark.parametrize(
    ("keys", "swapped", "words"),
    [
        ({}, True, "I and Q are not swapped"),
        ({"subcarriers": 36}, False, "reaches beyond the subcarriers"),
        ({"skip_dc": True}, False, "reaches beyond the subcarriers"),
        ({"subcarriers": 60}, False, "does not fill the subcarriers"),
        ({"cyclic_prefix": 4}, False, "air.cyclic_prefix"),
        ({"period_frames": 5}, False, "air.period_frames"),
    ],
)
def test_a_stream_of_another_air_gets_a_warning_that_names_the_cause(keys, swapped, words, caplog):
    samples = impaired()[0][:12_000]
    Result(changed(AIR, **keys), pieces(1j * samples.conj() if swapped else samples))
    assert words in caplog.text


@pytest.mark.parametrize("snr_db", [-3, 2, 60])
@pytest.mark.parametrize("skip_dc", [False, True])
def test_the_right_air_gets_no_warning_despite_dc_an_echo_and_clipping(snr_db, skip_dc, caplog):
    air = changed(AIR, skip_dc=skip_dc)
    samples = received(air, 2, snr_db=snr_db, user_carriers=(200, -200), **OFFSETS)[0]
    samples = samples + np.roll(samples, 5, axis=0) * np.complex64(0.7j) + np.complex64(1 - 1j)
    result = Result(air, pieces(samples.view(np.float32).clip(-3, 3).view(np.complex64)))
    assert (len(result.frames), caplog.text) == (2, "")


def test_an_antenna_without_numbers_does_not_keep_the_others_dc_in():
    samples = received(PLAIN, 20)[0] + np.complex64(1)
    samples[::50, 0] = np.nan
    front = started(Ofdm(), PLAIN)
    assert [slots for message in pieces(samples) for slots in front.process(message)]
    assert [radio["dc"] for radio in front.report()["synchronisation"]["radios"]] == pytest.approx([1] * 3, abs=0.05)


def test_stops_after_the_frames_asked_for():
    assert list(Result(AIR, pieces(impaired()[0]), frames=10).frames) == list(range(10))


def test_skips_frames_that_are_late_and_keeps_its_lock():
    front = started(Ofdm(), AIR, realtime=True, max_delay=1000)
    messages = pieces(impaired()[0])
    for number, message in enumerate(messages):
        message.span = message.span._replace(arrival=time.monotonic() - 2000 * (2 <= number < 5))
    slots = [each for message in messages for each in front.process(message)]
    assert {each.loss for each in slots} == {"", "late"}
    assert sum(each.span.count for each in slots) == 36 * AIR.block_slots
    assert front.report()["synchronisation"]["locks"] == 1
