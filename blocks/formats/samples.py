"""The types that IQ samples and bits are stored and sent in. All are little-endian, I before Q."""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array


class SampleType(NamedTuple):
    name: str
    dtype: np.dtype
    axes: tuple[int, ...]  # what one sample adds to an array's shape
    size: int  # bytes

    @property
    def sigmf_name(self) -> str:
        return f"{self.name}_le" if self.dtype.itemsize > 1 else self.name

    def view(self, raw: Array, *shape: int) -> Array:
        """These bytes as samples, uncopied."""
        return raw.view(self.dtype).reshape(*shape, *self.axes)


CF32 = SampleType("cf32", np.dtype("<c8"), (), 8)
CI16 = SampleType("ci16", np.dtype("<i2"), (2,), 4)
SAMPLE_TYPES = (CF32, CI16)

RF32 = SampleType("rf32", np.dtype("<f4"), (), 4)
RU8 = SampleType("ru8", np.dtype("u1"), (), 1)


def type_of(samples: Array) -> SampleType:
    for sample_type in SAMPLE_TYPES:
        if samples.dtype == sample_type.dtype:
            return sample_type
    raise TypeError(f"samples are {samples.dtype}, where complex64 or int16 is needed")


def raw_bytes(array: Array) -> memoryview:
    """An array's bytes in C order, uncopied if they already lie so."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def unscaled_complex(samples: Array) -> Array:
    """Samples of either type as complex64, with int16 in its own steps. Complex ones are not copied."""
    return samples.astype(np.float32).view(np.complex64)[..., 0] if samples.dtype == np.int16 else samples
