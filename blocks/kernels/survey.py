"""A quick look at a few rows of each frame, for radios that deserve a closer one."""

import numpy as np

from .arrays import SAMPLE_TYPES, Array, require_range, round_up
from .compiler import INTEGER, REAL, kernel, reads, writes
from .vector import broadcast, fma, if_greater, load, maximum, prefetch, store


@kernel(
    reads(SAMPLE_TYPES, 1), reads(np.int64, 2), INTEGER, INTEGER, REAL, writes(np.complex64, 1),
    writes(np.complex64, 1), writes(np.bool_, 2),
)  # fmt: skip
def _survey(
    iq: Array, starts: Array, step: int, antennas: int, share: float, extremes: Array, quietest: Array, doubtful: Array
) -> None:
    (frames, radios), (slots, rows) = doubtful.shape, starts.shape
    channels = radios * antennas
    for frame in range(frames):
        for s in range(slots):
            for r in range(rows):
                for c in range(0, channels, 8):
                    prefetch(iq, frame * step + starts[s, r] + c)
        for c in range(0, channels, 8):
            count = broadcast(extremes, 0)
            high = below = quiet = broadcast(extremes, -np.inf)  # the last two are negated
            for s in range(slots):
                peak = broadcast(extremes, 0)
                for r in range(rows):
                    y = load(iq, frame * step + starts[s, r] + c, channels - c)
                    high, below, peak = maximum(y, high), maximum(-y, below), maximum(abs(y), peak)
                    count = fma(y, 0, count)  # NaN unless finite
                quiet = maximum(-peak, quiet)
            alive = if_greater(maximum(high, below), 0, 1, 0)
            for s in range(slots):
                for r in range(rows):
                    y = load(iq, frame * step + starts[s, r] + c, channels - c)
                    count += if_greater(high, y, if_greater(below, -y, 0, alive), alive)
            store(extremes, c, count)
            store(quietest, c, quiet)
        for radio in range(radios):
            total, silent = 0.0, True
            for c in range(radio * antennas, (radio + 1) * antennas):
                total += extremes[c].real + extremes[c].imag
                silent &= quietest[c] == 0
            doubtful[frame, radio] = silent or not total <= share * 2 * antennas * slots * rows


KERNELS = (_survey,)


class Survey:
    """Looks at the `rows` [slot, row] of each frame; frames start `step` rows apart. An instance serves one thread."""

    def __init__(self, rows: Array, step: int, radios: int, antennas: int, share: float) -> None:
        require_range("rows", rows, 0, 2**40)
        self._radios, self._channels = radios, radios * antennas
        self._fixed = (rows * self._channels, step * self._channels, antennas, float(share))
        self._step, self._reach = step, int(rows.max()) + 1
        self._scratch = tuple(np.empty((2, round_up(self._channels, 8)), np.complex64))

    def __call__(self, samples: Array, frames: int) -> Array:
        """bool [frame, radio], from contiguous samples whose rows hold all channels.

        True where a value is not finite, where each antenna's I and Q are zero in some slot, or where more than the
        `share` of the values are their own antenna's largest or smallest I or Q. An I or Q of zeros alone has none.
        """
        row = self._channels * (2 if samples.dtype == np.int16 else 1)
        if samples.size < ((frames - 1) * self._step + self._reach) * row:
            raise ValueError(f"samples of shape {samples.shape} do not hold {frames} frames")
        doubtful = np.empty((frames, self._radios), np.bool_)
        _survey(samples.reshape(-1), *self._fixed, *self._scratch, doubtful)
        return doubtful
