import numpy as np
import pytest

from reference import propagation
from rxpipe.blocks.kernels.grid import grid_of
from rxpipe.blocks.kernels.propagate import fade, modulate, propagate, quantize, upper_diagonals
from rxpipe.blocks.modulation import constellation


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize(("modulation", "users", "samples"), [("qpsk", 1, 1), ("16qam", 8, 164), ("256qam", 11, 5)])
def test_modulation_matches_its_twin(modulation, users, samples):
    rng, points = np.random.default_rng(1), constellation(modulation)
    pilots, labels = normal(rng, 3, 2, users), rng.integers(len(points), size=(3, samples, users), dtype=np.uint8)
    np.testing.assert_array_equal(modulate(pilots, labels, points), propagation.modulate(pilots, labels, points))


@pytest.mark.parametrize(("users", "radios", "antennas"), [(1, 1, 1), (8, 8, 4), (3, 5, 3), (2, 2, 19)])
def test_fading_matches_its_twin(users, radios, antennas):
    rng = np.random.default_rng(2)
    direct, phases = normal(rng, users, radios * antennas), normal(rng, 5, users)
    roots, white = np.triu(normal(rng, users, radios, antennas, antennas)), normal(rng, 5, users, radios * antennas)
    expected = propagation.fade(direct, phases, roots, white)
    np.testing.assert_allclose(fade(direct, phases, upper_diagonals(roots), white), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("frames", "positions", "slots", "width", "channels", "users"),
    [(2, 3, 14, 12, 32, 8), (1, 1, 3, 1, 1, 1), (3, 2, 5, 3, 15, 11), (2, 1, 100, 1, 41, 3)],
)
def test_propagation_adds_what_its_twin_gives(frames, positions, slots, width, channels, users):
    rng = np.random.default_rng(3)
    sent, gains = (
        normal(rng, frames * positions, slots * width, users),
        normal(rng, frames * positions, users, channels),
    )
    samples = normal(rng, frames, slots, positions * width, channels)
    expected = samples + propagation.received(sent, gains, frames, width)
    propagate(sent, gains, grid_of(samples.shape, width), samples)
    np.testing.assert_allclose(samples, expected, atol=2e-5)


@pytest.mark.parametrize("count", [1, 9, 1003])
def test_quantizing_rounds_and_saturates_as_its_twin(count):
    samples = normal(np.random.default_rng(4), 2, count) * np.array([[3], [30000]], np.float32)
    samples[0, 0] = 2.5 - 1e12j
    np.testing.assert_array_equal(quantize(samples), propagation.quantize(samples))
