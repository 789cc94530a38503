"""Short DFTs of vectors, lane by lane. `sign` is that of the exponent: -1 is forward."""

import math
from typing import Any

from .compiler import inline
from .vector import add_turned, fma

_SINE_OF_THIRD = math.sqrt(3) / 2
_HALF_ROOT = math.sqrt(0.5)


@inline
def three_points(a: Any, b: Any, c: Any, sign: int) -> Any:
    total, difference = b + c, b - c
    middle, sine = fma(total, -0.5, a), sign * _SINE_OF_THIRD
    return a + total, add_turned(middle, difference, sine), add_turned(middle, difference, -sine)


@inline
def four_points(a: Any, b: Any, c: Any, d: Any, sign: int) -> Any:
    even, odd, across, between = a + c, b + d, a - c, b - d
    return even + odd, add_turned(across, between, sign), even - odd, add_turned(across, between, -sign)


@inline
def eight_points(x: Any, sign: int) -> Any:
    even, odd = four_points(x[0], x[2], x[4], x[6], sign), four_points(x[1], x[3], x[5], x[7], sign)
    first, third = add_turned(odd[1], odd[1], sign), add_turned(odd[3], odd[3], -sign)
    return (
        even[0] + odd[0], fma(first, _HALF_ROOT, even[1]), add_turned(even[2], odd[2], sign),
        fma(third, -_HALF_ROOT, even[3]), even[0] - odd[0], fma(first, -_HALF_ROOT, even[1]),
        add_turned(even[2], odd[2], -sign), fma(third, _HALF_ROOT, even[3]),
    )  # fmt: skip
