import numpy as np
import pytest
from stated.bursts import OTHER, RENEW, air_of, decoded, error_db, noise, received

from rxpipe import Span
from rxpipe.blocks.messages import Estimates
from rxpipe.blocks.sinks.evm import Evm
from support.scenarios import started

FIRST, SECOND = air_of(RENEW, antennas=4), air_of(OTHER)
NO_PILOTS = air_of(RENEW, antennas=4, modulation="16qam", pilot_bins=None, pilot_values=None)
both = pytest.mark.parametrize("air", [FIRST, SECOND], ids=["renew", "other"])


def two_frames(air, **impairments):
    return received(air, [100, air.frame_length + 177], 2 * air.frame_length + 200, **impairments)


def reported(air, estimates):
    evm = started(Evm(), air)
    for each in estimates:
        evm.process(each)
    return evm.report()


def true_error(air, stream, data, **settings):
    return error_db(decoded(air, stream, **settings)[1], data)


@both
@pytest.mark.parametrize("snr_db", [20, 60])
def test_the_evm_and_the_variances_are_the_true_error(air, snr_db):
    stream, data = two_frames(air, snr_db=snr_db)
    estimates = decoded(air, stream)[1]
    estimates[0].require_shape(air)
    error, report = error_db(estimates, data), reported(air, estimates)
    assert max(error) < -snr_db
    np.testing.assert_allclose(report["evm_db"], error, atol=0.05)
    np.testing.assert_allclose(report["stated_error_db"], error, atol=0.15)


@both
def test_where_decisions_fail_the_evm_flatters_but_the_estimates_stay_unbiased_and_their_variances_true(air):
    air = air_of(air.table(), modulation="16qam")
    starts = 100 + np.arange(8) * air.frame_length  # one frame's phase and variance scatter too much to show a bias
    stream, data = received(air, starts, starts[-1] + air.frame_length, snr_db=6)
    estimates = decoded(air, stream)[1]
    error, report = error_db(estimates, data), reported(air, estimates)
    assert max(error - report["evm_db"]) > 1
    np.testing.assert_allclose(report["stated_error_db"], error, atol=0.4)
    symbols = np.concatenate([each.symbols for each in estimates])
    gains = np.sum(symbols * data.conj(), axis=(0, 1, 2)) / np.sum(abs(data) ** 2, axis=(0, 1, 2))
    np.testing.assert_allclose(gains, 1, atol=0.03)


def test_variances_follow_the_fading_over_the_band():
    air = air_of(RENEW, antennas=1, users=1)
    stream, data = two_frames(air)
    estimates = decoded(air, stream)[1]
    stated = np.concatenate([each.variance for each in estimates])
    errors = np.mean(abs(np.concatenate([each.symbols for each in estimates]) - data) ** 2, axis=2)
    assert stated.max() > 10 * stated.min()
    assert np.all(abs(np.log(errors / stated)) < 0.4)


def test_the_fit_absorbs_none_of_the_noise_unless_told_to():
    """On one antenna with a flat channel of gain 1, no receiver can honestly show less error than the noise."""
    air = air_of(RENEW, antennas=1, users=1, block_slots=8)
    stream, _ = received(air, range(0, 20000, 1000), 20000, snr_db=20, taps=1)
    held_out, all_at_once = (reported(air, decoded(air, stream, folds=n)[1])["evm_db"][0] for n in (4, 1))
    assert all_at_once < -20 < held_out < -19.5


@both
def test_decisions_improve_on_the_preamble(air):
    stream, data = two_frames(air)
    assert np.all(true_error(air, stream, data) < true_error(air, stream, data, passes=0) - 0.5)


@pytest.mark.parametrize(
    ("air", "impairments"),
    [
        (FIRST, {"ppm": 100}),
        (
            NO_PILOTS,
            {"user_offsets": [0.006, -0.006]},
        ),
        (SECOND, {"radio_offsets": [0.45, -0.3], "user_offsets": [0.005, -0.005, 0]}),
    ],
    ids=["sample clock", "no pilots", "radios"],
)
def test_offsets_cost_little(air, impairments):
    assert np.all(true_error(air, *two_frames(air, **impairments)) < true_error(air, *two_frames(air)) + 1)


def test_reports_how_far_the_users_carriers_are_apart():
    detector, _ = decoded(FIRST, two_frames(FIRST, user_offsets=[0.01, -0.02])[0])
    first, second = detector.report()["user_offset_hz"]
    assert first - second == pytest.approx(0.03 * 5e6 / 64, rel=0.01)


def test_an_interferer_is_whitened_away():
    (stream, data), rng = two_frames(FIRST), np.random.default_rng(5)
    interference = 0.7 * noise(rng, len(stream), 1) * noise(rng, 1, 4)  # 22 dB above the noise
    assert max(true_error(FIRST, stream + interference, data)) < -22


def test_dead_antennas_and_unequal_gains_do_no_harm():
    stream, data = two_frames(SECOND)
    assert max(true_error(SECOND, stream * np.float32([1e-3, 0, 1, 50, 1, 1]), data)) < -26


def test_a_silent_user_has_infinite_variance():
    stream, data = two_frames(SECOND, gains=[1, 0, 1])
    estimates = decoded(SECOND, stream)[1]
    assert all(np.isinf(each.variance[..., 1]).all() and not each.symbols[..., 1].any() for each in estimates)
    assert max(error_db(estimates, data)[[0, 2]]) < -26
    assert reported(SECOND, estimates)["evm_db"][1] is None


def test_a_signal_without_noise_gives_finite_estimates():
    stream, data = two_frames(FIRST, snr_db=400)
    estimates = decoded(FIRST, stream)[1]
    assert max(error_db(estimates, data)) < -80
    assert all(np.all((each.variance > 0) & (each.variance < 1e-7)) for each in estimates)


def test_the_evm_is_not_rescaled_or_clipped():
    corner = (3 + 3j) / np.sqrt(10)
    symbols = np.array([1.1 * corner, -corner - 1, corner]).reshape(1, 1, 1, 3)
    report = reported(SECOND, [Estimates(Span(0, 1), symbols, np.array([[[0.1, 0.01, np.inf]]]))])
    assert report["evm_db"] == pytest.approx([10 * np.log10(0.018), 0, None], abs=1e-4)
    assert report["stated_error_db"] == pytest.approx([-10, -20, None])
