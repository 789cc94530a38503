import numpy as np
import pytest

from reference.simulated import by_block, covariances, generate, powers
from rxpipe import Air
from rxpipe.blocks.simulation.channels import local_scattering

SMALL = Air(radios=3, antennas=3, users=4, subcarriers=50, block_subcarriers=1, block_slots=5)


@pytest.mark.parametrize(("antennas", "degrees"), [(1, 15), (4, 15), (16, 2), (64, 0), (7, 120)])
def test_correlation_is_the_average_over_gaussian_angles(antennas, degrees):
    angles, spread = np.array([0.0, 0.7, -2.5]), np.radians(degrees)
    deviations = np.linspace(-8, 8, 4001)
    density = np.exp(-(deviations**2) / 2)
    rays = np.exp(1j * np.pi * np.sin(angles[:, None] + spread * deviations)[..., None] * np.arange(antennas))
    expected = (rays.swapaxes(1, 2) * density / density.sum()) @ rays.conj()
    np.testing.assert_allclose(local_scattering(angles, spread, antennas), expected, atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"rice_db": -30}, {"activity": 0.6, "burst_frames": 1}, {"sample_type": "ci16"}]
)
def test_channels_have_the_stated_covariances_and_no_mean(settings):
    _, truths = generate(SMALL, 1600, **settings)
    channels, stated = by_block(truths, "channels").astype(complex), covariances(truths[0])
    deviation = np.sqrt(stated.diagonal(0, 1, 2).real)
    measured = np.einsum("bkm,bkn->kmn", channels, channels.conj()) / len(channels)
    # Whole frames are silent together, so bursts leave fewer independent draws.
    tolerance = 0.08 if "activity" in settings else 0.015
    assert abs((measured - stated) / deviation[:, :, None] / deviation[:, None]).max() < tolerance
    assert abs(channels.mean(axis=0) / deviation).max() < 0.015


def test_blocks_and_users_fade_independently():
    _, truths = generate(SMALL, 400)
    first = by_block(truths, "channels")[:, :, 0]
    series = np.hstack([first, np.roll(first, 1, axis=0), np.roll(first, SMALL.frame_blocks, axis=0)])
    assert abs(np.corrcoef(series.T) - np.eye(series.shape[1])).max() < 0.03


def test_the_rician_factor_splits_the_power():
    _, (truth,) = generate(SMALL, 1, rice_db=7)
    ratio = abs(truth.direct.ravel()) ** 2 / truth.scattered.diagonal(0, 2, 3).real.ravel()
    np.testing.assert_allclose(ratio, 10**0.7, rtol=1e-5)


def test_stated_scattering_is_positive_definite_without_any_spread():
    _, (truth,) = generate(Air(antennas=16), 1, angular_spread_deg=0)
    assert np.linalg.eigvalsh(truth.scattered.astype(complex)).min() > 0


@pytest.mark.parametrize("sample_type", ["cf32", "ci16"])
def test_snr_db_sets_the_median_users_best_link(sample_type):
    _, (truth,) = generate(Air(), 1, snr_db=13, sample_type=sample_type)
    assert np.median(10 * np.log10(powers(truth).max(axis=1))) == pytest.approx(13, abs=0.02)


def test_the_link_budget_sets_the_level_otherwise():
    _, (truth,) = generate(SMALL, 1, power_dbm=10, noise_dbm=-90, loss_at_1m_db=80, loss_exponent=0, shadowing_db=0)
    np.testing.assert_allclose(powers(truth), 100, rtol=1e-5)


@pytest.mark.parametrize("share", [0.5, 1])
def test_power_control_takes_its_share_of_each_lead_over_the_weakest_user(share):
    free, controlled = (powers(generate(Air(), 1, power_control=each)[1][0]).sum(axis=1) for each in (0, share))
    np.testing.assert_allclose(controlled / free.min(), (free / free.min()) ** (1 - share), rtol=1e-5)


def test_snr_db_may_name_the_total_or_the_mean():
    total, mean = (powers(generate(SMALL, 1, snr_db=13, snr_reference=each)[1][0]) for each in ("total", "mean"))
    assert np.median(10 * np.log10(SMALL.antennas * total.sum(axis=1))) == pytest.approx(13, abs=1e-3)
    assert 10 * np.log10(mean.mean()) == pytest.approx(13, abs=1e-3)


def test_without_correlation_or_line_of_sight_antennas_fade_independently():
    _, truths = generate(SMALL, 400, antenna_correlation=False, rice_db=-100)
    channels = by_block(truths, "channels")[:, 0] / np.sqrt(powers(truths[0])[0].repeat(SMALL.antennas))
    assert abs(channels.T @ channels.conj() / len(channels) - np.eye(SMALL.channels)).max() < 0.03
    assert np.mean(abs(channels) ** 4) == pytest.approx(2, abs=0.05)
