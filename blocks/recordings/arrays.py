"""Samples saved as a matrix, with the antennas along either axis."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rxpipe import UsageError

from ..kernels.arrays import Array
from .options import Options
from .recorded import Recorded


@dataclasses.dataclass(kw_only=True)
class Sliced(Recorded):
    take: Callable[[int, int], Array]  # from the first sample and the count to [sample, channel, I and Q]
    release: Callable[[], None] = lambda: None

    def read(self, first: int, count: int) -> Array:
        return self.encoding.decode(self.take(first, count))

    def close(self) -> None:
        self.release()


def antennas_first(path: Path, shape: tuple[int, ...], options: Options) -> bool:
    """Whether a matrix of this shape is [antenna, sample]."""
    if len(shape) != 2:
        raise UsageError(
            f"{path} holds an array of shape {shape}, in which the order of time is not clear. Save a matrix with "
            "one axis for the antennas and one for the samples."
        )
    if options.antenna_axis != "shorter":
        return options.antenna_axis == "first"
    if shape[0] == shape[1] > 1:
        raise UsageError(
            f"{path} holds a square matrix, so either axis may be the antennas. Add --set source.antenna_axis=first "
            "or --set source.antenna_axis=last."
        )
    return shape[0] < shape[1]


def axis_in_words(shape: tuple[int, ...], first: bool) -> str:
    return f"the {'first' if first else 'last'} axis of {shape[0]} × {shape[1]}; source.antenna_axis chooses"


def parts_of(values: Array) -> Array:
    """Complex numbers, or records of two fields, with a last axis of I and Q."""
    if values.dtype.names:
        return np.stack([values["real"], values["imag"]], axis=-1)
    return np.ascontiguousarray(values)[..., None].view(values.real.dtype)
