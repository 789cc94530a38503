"""Detection in bins, with the channels given."""

import numpy as np

from rxpipe import Air, Block, setting

from ..estimation.whole_array import disturbance_of, require_whole_array
from ..footprint import check_bin_filters
from ..kernels.bins import DETECT_KERNELS
from ..kernels.compiler import load_kernels
from ..messages import Bins, Channels, Estimates
from ..training import amplitudes_by_position, require_bins
from .bin_receivers import bin_kernel
from .confidence import Confidence


class BinDetector(Block):
    """LMMSE detection of the users that share each bin, and again after cancelling each other's soft symbols."""

    passes: int = setting(2, "Passes after the first detection.", least=0, most=100)

    inputs = {"channels": Channels, "bins": Bins}
    outputs = {"estimates": Estimates}

    def check(self, air: Air) -> None:
        require_bins(air)
        check_bin_filters(air)

    def prepare(self) -> None:
        load_kernels(DETECT_KERNELS)
        air, self._kernel = self.air, bin_kernel(self.air)
        self._amplitudes = [np.tile(each, air.batch_frames) for each in amplitudes_by_position(air)]
        self._confidence = Confidence(air, usual_excess_db=0)

    def process(self, channels: Channels, bins: Bins) -> Estimates:
        require_whole_array(channels, self.air)
        values = bins.by_block()
        pilot, data = (each[: len(values)] for each in self._amplitudes)
        disturbance = disturbance_of(channels, self.air)
        symbols, predicted = self._kernel.detect(values, pilot, data, channels.by_block(), disturbance, self.passes)
        return Estimates.of_blocks(bins.span, symbols, self._confidence(symbols, predicted))
