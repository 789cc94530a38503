import itertools

import numpy as np
import pytest

from rxpipe.blocks.modulation import BITS_PER_SYMBOL, constellation

# One axis in TS 38.211, sections 5.1.3 to 5.1.6, with s = 1 - 2 b over every other bit; and the mean power.
STANDARD = {
    "qpsk": (lambda s: s[0], 2),
    "16qam": (lambda s: s[0] * (2 - s[1]), 10),
    "64qam": (lambda s: s[0] * (4 - s[1] * (2 - s[2])), 42),
    "256qam": (lambda s: s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))), 170),
}


@pytest.mark.parametrize("modulation", STANDARD)
def test_points_follow_the_standard(modulation):
    axis, power = STANDARD[modulation]
    signs = itertools.product((1, -1), repeat=BITS_PER_SYMBOL[modulation])
    expected = [complex(axis(s[0::2]), axis(s[1::2])) / np.sqrt(power) for s in signs]
    np.testing.assert_allclose(constellation(modulation), expected, rtol=1e-6)
