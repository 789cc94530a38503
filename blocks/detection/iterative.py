"""Iterative detection."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rxpipe import Air, Block, Message, Span, UsageError, setting

from ..absence import finite_parts, flags, own_absent, without
from ..estimation.whole_array import WholeArray
from ..footprint import check_channels
from ..kernels import collisions, iterate
from ..kernels.arrays import Array, by_block
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Channels, Covariances, Estimates, Fits, Frames, Pilots, RadioCovariances
from ..modulation import constellation
from ..saved import Scale, require
from .confidence import Confidence
from .passes import PassBudget
from .priors import blended_priors, gains_without, per_antenna
from .tracking import Tracker
from .user_turns import UserTurns

_FITS_PER_FRAME = 10
_FRAMES_PER_FEEDBACK = 64  # fewer at the start
_LEARNT = ("direct", "scattered", "noise", "blocks")


class _Found(NamedTuple):
    span: Span
    absent: Sequence[int]
    symbols: Array
    predicted: Array  # their variance
    channels: Array  # [block, user, channel]


class IterativeDetector(Block):
    """Detects, turns the estimates into soft symbols, fits the channels to all samples, and detects again.

    It starts from the known pilot collisions, and from the last frame where that is seen to help.
    """

    passes: int = setting(6, "Most passes after the first detection.", least=0, most=100)
    least_progress: float = setting(
        0.015, "A block is done when no user's mean symbol variance falls by this much in a pass.", least=0
    )
    tracking: bool = setting(True, "Whether to look for correlation between frames, and for slopes inside a block.")

    inputs = {"pilots": Pilots, "frames": Frames, "covariances": Covariances, "learnt": RadioCovariances}
    outputs = {"estimates": Estimates, "channels": Channels, "fits": Fits}
    optional = ("learnt", "channels", "fits")
    feedback = {"learnt": "fits"}

    def check(self, air: Air) -> None:
        check_channels(air)
        if air.block_samples < 2 * air.users:
            raise UsageError(
                f"Fitting {air.users} users' channels takes at least {2 * air.users} samples, but a block has "
                f"{air.block_samples}. Raise air.block_slots or air.block_subcarriers, or use the flowgraph gevd."
            )

    def prepare(self) -> None:
        air = self.air
        load_kernels(collisions.KERNELS, iterate.KERNELS)
        sequences = np.fft.fft(np.eye(air.pilot_length))
        sizes = air.block_slots, air.block_subcarriers, sequences, air.radios, air.antennas, air.users
        self._kernel = iterate.IterativeKernel(*sizes, constellation(air.modulation))
        self._tracker, self._confidence = Tracker(air, self.tracking), Confidence(air, usual_excess_db=0)
        self._priors_from: tuple[Array | None, RadioCovariances | None] = (None, None)
        self._absent: tuple[int, ...] = ()
        self._fits: list[tuple[Array, Array]] = []
        self._frames = self._fed_at = 0
        self._budget, self._turns = PassBudget(self.setup, self.passes), UserTurns(air)
        self._scale, self._forget = Scale(self.setup), False
        self._learnt = self._unlearnt()

    def save_state(self) -> dict[str, Any]:
        """With the last answer to its fits, which has to serve until the loop is closed again."""
        return {name: getattr(self._learnt, name) for name in _LEARNT} | self._tracker.state() | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        require(state["noise"] >= 0, "noise")
        self._learnt = RadioCovariances(
            Span(0, 0), state["direct"], state["scattered"], state["noise"], float(state["blocks"])
        )
        self._tracker.load(state)
        self._scale.load(state)

    def process(
        self, pilots: Pilots, frames: Frames, covariances: Covariances, learnt: RadioCovariances | None = None
    ) -> Iterator[Message]:
        air, span, passes = self.air, pilots.span, self._budget.allowed(pilots.span)
        if self._scale.changed(pilots.vectors[0]):
            self._forget, self._learnt = True, self._unlearnt()
        self._learnt = learnt or self._learnt
        self._expect(covariances, self._learnt)
        if pilots.absent:
            frames = without(self.setup, frames, pilots.absent)
        if self._turns.follow(frames.user_turns):
            self._kernel.expect_turns(self._turns.factors)
        # A tracked frame needs the one before it.
        step = 1 if self._tracker.following else span.count
        parts = [span.part(first, first + step) for first in range(span.first, span.end, step)]
        found = [each for part in parts for each in self._detect(pilots.during(part), frames.during(part), passes)]
        if len(found) == len(parts) > 1 and all(tuple(each.absent) == tuple(frames.absent) for each in found):
            found = [_Found(span, frames.absent, *map(np.concatenate, zip(*(each[2:] for each in found), strict=True)))]
        for part, absent, symbols, predicted, channels in found:
            yield Estimates.of_blocks(part, symbols, self._confidence(symbols, predicted), absent)
            if self.setup.wants("channels"):
                yield self._whole_array.message(part, channels, absent)
        self._frames += span.count
        due = self._frames - self._fed_at >= min(self._frames // 4, _FRAMES_PER_FEEDBACK)
        if due and self._fits and span.end % air.batch_frames == 0:
            fits, self._fits, self._fed_at = self._fits, [], self._frames
            fitted, noise = map(np.concatenate, zip(*fits, strict=True))
            afresh, self._forget = self._forget, False
            yield Fits(span, fitted, noise, afresh)

    def report(self) -> dict[str, Any]:
        return self._budget.report()

    def _unlearnt(self) -> RadioCovariances:
        air = self.air
        scattered = np.zeros((air.users, air.radios, air.antennas, air.antennas), np.complex128)
        direct = np.zeros((air.users, air.channels), np.complex128)
        return RadioCovariances(Span(0, 0), direct, scattered, np.zeros(air.radios), 0.0)

    def _expect(self, covariances: Covariances, learnt: RadioCovariances | None) -> None:
        if covariances.users is self._priors_from[0] and learnt is self._priors_from[1]:
            return
        self._priors_from = covariances.users, learnt
        self._blended = blended_priors(self.air, covariances, learnt)
        self._plan()

    def _plan(self) -> None:
        air, absent = self.air, flags(self.air, self._absent)
        self._priors = collisions.RadioPriors(*self._blended.without(absent))
        noise = per_antenna(self._blended.noise)
        self._kernel.expect(gains_without(self._blended.gains(), noise, absent), noise)
        self._whole_array = WholeArray(air, noise)

    def _detect(self, pilots: Pilots, frames: Frames, passes: int) -> list[_Found]:
        air, span = self.air, pilots.span
        if (absent := own_absent(self.setup, frames.absent)) != self._absent:
            self._absent = absent
            self._plan()
            self._tracker.forget_last()
        vectors, index, sign = (by_block(each) for each in (pilots.vectors, pilots.index, pilots.sign))
        channels, carry, sloped = self._tracker.start(span)
        filtered = collisions.estimate_channels(self._priors, vectors, index, sign, carry, channels)
        blocks = iterate.Blocks(
            frames.samples, grid_of(frames.samples.shape, air.block_subcarriers), index, sign, sloped
        )
        detection = self._kernel(blocks, channels, filtered, passes, self.least_progress)
        # A lone NaN, which the framer does not see, leaves nobody heard in its block.
        spoilt = detection.variance.min(axis=1).max() == np.inf
        if spoilt and (parts := finite_parts(self.setup, frames)) is not None:
            return [each for part in parts for each in self._detect(pilots.during(part.span), part, passes)]
        if absent:
            detection.noise[:, list(absent)] = 0
        self._tracker.learn(span, detection, channels)
        self._budget.spend(len(channels), sum(detection.passes.tolist()))
        by_user = channels[:, :, : air.users].swapaxes(1, 2).copy()
        # Estimates from pilots alone are too small to learn from.
        if self.setup.wants("fits") and passes >= max(self.passes // 2, 1):
            step = -(-air.frame_blocks // _FITS_PER_FRAME)
            sampled = slice(-span.first * air.frame_blocks % step, None, step)
            self._fits.append((by_user[sampled], detection.noise[sampled]))
        return [_Found(span, frames.absent, detection.symbols, detection.variance, by_user)]
