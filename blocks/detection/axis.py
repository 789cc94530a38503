"""A square constellation as seen along I or Q."""

from typing import NamedTuple

from ..kernels.arrays import Array
from ..modulation import BITS_PER_SYMBOL, constellation


class Axis(NamedTuple):
    side: int  # the number of levels
    step: float  # between neighbouring levels


def axis_of(modulation: str) -> Axis:
    side = 2 ** (BITS_PER_SYMBOL[modulation] // 2)
    return Axis(side, 2 * float(constellation(modulation).real.max()) / (side - 1))


def levels_of(modulation: str) -> Array:
    """Float32, indexed by the axis's own bits with the first as the highest."""
    bits = BITS_PER_SYMBOL[modulation] // 2
    # The bits of Q are every second one, from the lowest.
    labels = [sum((label >> bit & 1) << 2 * bit for bit in range(bits)) for label in range(2**bits)]
    return constellation(modulation).imag[labels]
