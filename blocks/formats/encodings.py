"""How other programs store complex samples, and how those become one of our two types."""

import re
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array

_ALIASES = {"cfile": "cf32", "fc32": "cf32", "fc64": "cf64", "complex64": "cf32", "complex128": "cf64"}
_NAME = re.compile(r"c(f64|f32|[iu]32|[iu]16|[iu]8)(?:_(le|be))?")

USUAL_NAMES = "cf32, cf64, cs16, cs8 or cu8"


class Encoding(NamedTuple):
    """Pairs of I and Q."""

    part: np.dtype  # of I, and of Q

    @property
    def name(self) -> str:
        """As in SigMF."""
        order = {"<": "_le", ">": "_be", "|": ""}[self.part.str[0]]
        return f"c{self.part.kind}{8 * self.part.itemsize}{order}"

    @property
    def size(self) -> int:
        """A sample's bytes."""
        return 2 * self.part.itemsize

    def decode(self, parts: Array) -> Array:
        """From [..., I and Q]: int16 of that shape with full scale 32768, or complex64 with full scale 1.

        Values that are already so are not copied.
        """
        bits = 8 * self.part.itemsize
        if self.part.kind == "u":
            parts = (parts ^ self.part.type(1 << bits - 1)).view(f"i{self.part.itemsize}")
        if bits == 8:
            return np.left_shift(parts, 8, dtype=np.int16, order="C")
        if bits == 16:
            return np.require(parts, np.int16, ["C", "A"])
        with np.errstate(over="ignore", invalid="ignore"):  # a wrongly declared type is reported elsewhere
            floats = np.require(parts, np.float32, ["C", "A"])
        return (floats if self.part.kind == "f" else floats * np.float32(2**-31)).view(np.complex64)[..., 0]


def encoding_named(name: str) -> Encoding | None:
    """From SigMF's name or a radio tool's. Without a suffix it is little-endian."""
    name = re.sub("^(sc|cs)", "ci", name.lower())
    if not (found := _NAME.fullmatch(_ALIASES.get(name, name))):
        return None
    return Encoding(np.dtype(f"{'>' if found[2] == 'be' else '<'}{found[1][0]}{int(found[1][1:]) // 8}"))


def as_complex(samples: Array) -> Array:
    """Decoded samples of either type as complex64 with full scale 1."""
    return samples if np.iscomplexobj(samples) else (samples * np.float32(2**-15)).view(np.complex64)[..., 0]
