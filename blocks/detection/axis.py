"""A square constellation as seen along I or Q."""

from typing import NamedTuple

from ..modulation import BITS_PER_SYMBOL, constellation


class Axis(NamedTuple):
    side: int  # the number of levels
    step: float  # between neighbouring levels


def axis_of(modulation: str) -> Axis:
    side = 2 ** (BITS_PER_SYMBOL[modulation] // 2)
    return Axis(side, 2 * float(constellation(modulation).real.max()) / (side - 1))
