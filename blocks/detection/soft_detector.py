"""The default receiver for training in bins."""

import logging
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, Message, UsageError, setting

from ..absence import flags, own_absent
from ..estimation.whole_array import WholeArray
from ..footprint import check_bin_filters, check_channels
from ..kernels.arrays import Array
from ..kernels.bins import Evidence
from ..messages import Bins, Channels, Estimates
from ..saved import Scale
from ..training import allocation_of, require_pilots_everywhere
from .arrivals import Arrivals
from .bin_receivers import FilterPerBin, FilterPerBlock
from .confidence import Confidence
from .passes import PassBudget
from .path_gains import PathGains
from .priors import gains_without

_log = logging.getLogger("rxpipe")

_FIRST_LESSONS = 4  # on the first frame, which has nothing else to go by
_LEAST_PASSES, _LESSON_PASSES = 2, 3  # with fewer than the first, the symbols' errors would be taken for noise
_USUAL_EXCESS_DB = 0.5  # the predicted variance takes the channel estimates for exact
_LONG_BLOCK = 4  # samples for each user; in shorter blocks a filter for each bin makes fewer errors


class SoftDetector(Block):
    """Estimates the channels from pilots and soft symbols, detects with cancellation, and repeats.

    It learns the path gains and each radio's noise from its own results.
    """

    filters: Literal["auto", "per-block", "per-bin"] = setting(
        "auto", "Auto is one for each block, unless the block is short or its pilots share their bins."
    )
    passes: int | None = setting(
        None, "Most passes after the first detection. Unset, 6 per block or 8 per bin.", least=0, most=100
    )
    least_progress: float = setting(
        0.015, "With one filter, a block is done when no user's mean symbol variance falls by this much.", least=0
    )
    memory: int = setting(2000, "How many blocks the learnt gains and noise are worth.", least=1)

    inputs = {"bins": Bins}
    outputs = {"estimates": Estimates, "channels": Channels}
    optional = ("channels",)

    def check(self, air: Air) -> None:
        require_pilots_everywhere(air)
        check_channels(air)
        if not self._filters_per_block(air):
            check_bin_filters(air)
        if self.filters == "per-block" and not allocation_of(air).orthogonal:
            raise UsageError(
                "One filter for each block needs a bin for each pilot alone, so air.data_symbols may be at most "
                f'{air.block_samples} samples less {air.users} users. Lower it, or set filters to "auto".'
            )

    def _filters_per_block(self, air: Air) -> bool:
        if self.filters != "auto":
            return self.filters == "per-block"
        return air.block_samples >= _LONG_BLOCK * air.users and allocation_of(air).orthogonal

    def prepare(self) -> None:
        air, self._allocation = self.air, allocation_of(self.air)
        if alike := self._allocation.alike():
            _log.warning(
                "Users %d and %d have the same pilot and the same data bins, so their symbols will be mixed up. "
                'Use air.training="gst", with air.data_symbols below %d.',
                *(*alike, air.block_samples - 1),
            )
        per_block = self._filters_per_block(air)
        self._receiver = FilterPerBlock(air, self.least_progress) if per_block else FilterPerBin(air)
        self._most = self._receiver.usual_passes if self.passes is None else self.passes
        self._budget, self._confidence = PassBudget(self.setup, self._most), Confidence(air, _USUAL_EXCESS_DB)
        self._gains, self._started = PathGains(air, self.memory), False
        self._arrivals = Arrivals(air)
        self._evidence: list[Evidence] = []
        self._absent: tuple[int, ...] = ()
        self._scale = Scale(self.setup, "path gains")
        self._expect()

    def save_state(self) -> dict[str, Any]:
        return {"started": self._started} | self._gains.state() | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        self._started = bool(state["started"])
        self._gains.load(state)
        self._scale.load(state)
        self._expect()

    def process(self, bins: Bins) -> Iterator[Message]:
        span, passes = bins.span, self._budget.allowed(bins.span)
        if (absent := own_absent(self.setup, bins.absent)) != self._absent:
            self._absent = absent
            self._expect()
        if self._scale.changed(bins.values[0]):
            self._gains, self._started = PathGains(self.air, self.memory), False
        if not self._started:
            self._start(bins.values)
        powers, done = self._arrivals.pilot_powers(bins.values), 0
        while done < span.count:
            # The gains change between frames alone, so the message is cut in front of each surprise.
            surprises = self._arrivals.surprises(powers[done:], self._gains)
            if surprises[0].any():
                self._gains.raise_to(surprises[0])
                self._expect()
                surprises = self._arrivals.surprises(powers[done:], self._gains)
            end = done + 1 + next(iter(np.flatnonzero(surprises[1:].any(axis=(1, 2))).tolist()), len(surprises) - 1)
            yield from self._detect(bins.during(span.part(span.first + done, span.first + end)), passes)
            done = end
        if span.end % self.air.batch_frames == 0 or len(self._evidence) > self.air.batch_frames:
            self._learn(bins.values[-1])

    def report(self) -> dict[str, Any]:
        return self._budget.report()

    def _detect(self, bins: Bins, passes: int) -> Iterator[Message]:
        found, taken = self._receiver(bins.by_block(), passes)
        self._budget.spend(len(found.symbols), taken)
        if passes >= _LEAST_PASSES:
            self._evidence.append(found.evidence)
        yield Estimates.of_blocks(
            bins.span, found.symbols, self._confidence(found.symbols, found.variance), bins.absent
        )
        if self.setup.wants("channels"):
            yield self._whole_array.message(bins.span, found.channels, bins.absent)

    def _learn(self, last_frame: Array) -> None:
        if self._most < _LEAST_PASSES:
            self._take_lesson(last_frame)
        elif self._evidence:
            evidence, self._evidence = self._evidence, []
            self._gains.learn(Evidence(*map(np.concatenate, zip(*evidence, strict=True))))
            self._expect()

    def _start(self, frames: Array) -> None:
        """From the first frame that is not empty."""
        for values in frames:
            if self._gains.start(values, self._allocation):
                self._started = True
                self._expect()
                for _ in range(_FIRST_LESSONS):
                    self._take_lesson(values)
                return

    def _take_lesson(self, values: Array) -> None:
        self._gains.learn(self._receiver(values, _LESSON_PASSES)[0].evidence)
        self._expect()

    def _expect(self) -> None:
        gains, noise = self._gains.gains, self._gains.noise
        self._receiver.expect(gains_without(gains, noise, flags(self.air, self._absent)), noise)
        self._whole_array = WholeArray(self.air, self._gains.noise)
