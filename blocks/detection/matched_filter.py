"""The receiver of the papers on superimposed training, at cooperation level 4."""

import logging
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, Message, UsageError, setting

from ..estimation.whole_array import WholeArray, require_whole_array
from ..footprint import check_channels
from ..kernels.arrays import Array
from ..messages import Bins, Channels, Estimates
from ..training import allocation_of, require_bins, require_pilots_everywhere
from .matching import Matching, MeasuredEstimates
from .printed_iteration import printed_iteration

_log = logging.getLogger("rxpipe")


class MatchedFilter(Block):
    """Takes each user's pilot bin for its channel, unless it is given channels, and filters with that."""

    iteration: Literal["none", "printed-per-slot", "printed-block"] = setting(
        "none", "The papers' cancellation, for comparison. Blocks in which it diverges come out empty."
    )
    sweeps: int = setting(3, "Rounds of that cancellation, in each slot or block.", least=1, most=100)

    inputs = {"bins": Bins, "given": Channels}
    outputs = {"estimates": Estimates, "channels": Channels}
    optional = ("given", "channels")

    def can_spare(self, port: str, air: Air) -> bool:
        if air.comb:
            require_pilots_everywhere(air)  # its message names the flowgraph that connects `given`
        return True

    def check(self, air: Air) -> None:
        require_bins(air)
        check_channels(air)
        if self.iteration == "none" and self.sweeps != MatchedFilter.sweeps:
            raise UsageError('sweeps counts rounds of an iteration. Set iteration to "printed-block", or remove it.')

    def prepare(self) -> None:
        air, given = self.air, self.setup.connected is not None and "given" in self.setup.connected
        if not given:
            require_pilots_everywhere(air)
        elif self.iteration != "none":
            raise UsageError("The printed iteration estimates its own channels. Leave the input 'given' unconnected.")
        self._matching, self._estimates = Matching(air), MeasuredEstimates(air)
        self._whole_array = WholeArray(air, np.ones(air.radios))
        self._diverged = 0

    def process(self, bins: Bins, given: Channels | None = None) -> Iterator[Message]:
        air, values = self.air, bins.by_block()
        if self.iteration != "none":
            symbols, channels = self._iterate(values)
        else:
            if given:
                require_whole_array(given, air)
            channels = given.by_block() if given else self._matching.least_squares(values)
            symbols, _ = self._matching.filtered(values, channels, normalised=True)
        yield self._estimates(bins.span, symbols)
        if self.setup.wants("channels"):
            yield self._whole_array.message(bins.span, channels)

    def report(self) -> dict[str, Any]:
        return {} if self.iteration == "none" else {"diverged_blocks": self._diverged}

    def finish(self) -> None:
        if self._diverged:
            _log.warning(
                "The printed iteration diverged in %s blocks. Their estimates are zero, with an infinite variance. "
                'The flowgraph "gst" has an iteration that converges.',
                f"{self._diverged:,}",
            )

    def _iterate(self, values: Array) -> tuple[Array, Array]:
        allocation = allocation_of(self.air)
        form: Literal["per-slot", "block"] = "block" if self.iteration == "printed-block" else "per-slot"
        transformed = allocation.reserved if self.air.training == "regular-pilots" else allocation.bins
        symbols, channels, diverged = printed_iteration(values, allocation, form, self.sweeps, transformed)
        self._diverged += int(diverged.sum())
        return np.ascontiguousarray(symbols), channels
