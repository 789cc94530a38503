import numpy as np
import pytest

from reference.demodulated import demodulate
from rxpipe.blocks.kernels.demodulate import Demodulator, Windows


@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
@pytest.mark.parametrize(
    ("size", "used", "radios", "antennas"),
    [(2, 1, 1, 1), (4, 4, 3, 1), (16, 9, 2, 3), (30, 25, 1, 9), (64, 52, 2, 4), (97, 60, 2, 2), (128, 120, 1, 17),
     (384, 300, 3, 5), (512, 300, 8, 4), (1024, 7, 1, 8)],
)  # fmt: skip
def test_agrees_with_the_equations(size, used, radios, antennas, dtype):
    random, channels = np.random.default_rng(size), radios * antennas
    parts = random.integers(-2000, 2000, (3 * size, channels, 2), np.int16)
    samples = parts.astype(np.float32).view(np.complex64)[..., 0]
    bins = np.arange(used) - used // 2
    bins += (used < size) * (bins >= 0)
    starts = random.integers(0, 2 * size, (3, radios))
    starts[-1] = 2 * size
    windows = Windows(starts, *random.uniform(-9, 9, (2, 3, radios)), random.uniform(-0.1, 0.1, radios))
    dc = random.normal(0, 300, 2 * channels).view(complex)
    found = Demodulator(size, bins, radios, antennas)(parts if dtype == np.int16 else samples, windows, dc)
    for ours, twin in zip(found, demodulate(samples, size, bins, windows, dc), strict=True):
        assert abs(ours - twin).max() < 1e-5 * abs(twin).max()


@pytest.mark.parametrize("start", [-1, 9])
def test_refuses_a_window_outside_the_samples(start):
    windows = Windows(np.array([[start]]), np.zeros((1, 1)), np.zeros((1, 1)), np.zeros(1))
    with pytest.raises(ValueError, match="starts"):
        Demodulator(8, np.arange(4), 1, 1)(np.zeros((16, 1), np.complex64), windows, np.zeros(1))
