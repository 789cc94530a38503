"""Short DFTs of vectors, lane by lane. `sign` is that of the exponent: -1 is forward."""

import math
from typing import Any

from .compiler import inline
from .vector import add_turned, fma

_SINE_OF_THIRD = math.sqrt(3) / 2


@inline
def three_points(a: Any, b: Any, c: Any, sign: int) -> Any:
    total, difference = b + c, b - c
    middle, sine = fma(total, -0.5, a), sign * _SINE_OF_THIRD
    return a + total, add_turned(middle, difference, sine), add_turned(middle, difference, -sine)


@inline
def four_points(a: Any, b: Any, c: Any, d: Any, sign: int) -> Any:
    even, odd, across, between = a + c, b + d, a - c, b - d
    return even + odd, add_turned(across, between, sign), even - odd, add_turned(across, between, -sign)
