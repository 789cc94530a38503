"""Least squares and matched filtering on bins, as the central filter and the radios' own share them."""

import math

import numpy as np

from rxpipe import Air, Span

from ..kernels import combine, matched
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..messages import Estimates
from ..training import SymbolPicker, allocation_of, amplitudes_by_position
from .confidence import Confidence


class Matching:
    """Arrays are by block: bins [block, bin, channel] and channels [block, user, channel]."""

    def __init__(self, air: Air) -> None:
        load_kernels(matched.KERNELS, combine.KERNELS)
        self._allocation = allocation = allocation_of(air)
        pilot, data = amplitudes_by_position(air)
        self._scales, self._skip = 1 / data, int(allocation.data_bins.min())
        self._pick = SymbolPicker(allocation, self._skip)
        self._columns = np.tile(np.arange(air.channels), (air.users, 1))
        self._users_on_pilots, self._symbols_on_pilots = np.nonzero(
            allocation.pilot_bins[:, None] == allocation.data_bins
        )
        self._pilot_over_data = (pilot / data)[:, None]

    def least_squares(self, bins: Array) -> Array:
        channels = bins.take(self._allocation.pilot_bins, axis=1)
        channels.view(np.float32)[:] *= np.float32(1 / self._allocation.pilot_amplitude)
        return channels

    def filtered(self, bins: Array, channels: Array, normalised: bool) -> tuple[Array, Array]:
        """hᴴ B at each user's data bins [block, symbol, user], over |h|² if `normalised`, and |h|² [block, user]."""
        weights, powers = matched.matched_weights(channels, self._scales, normalised)
        as_frames = bins[:, :, None]
        symbols = self._pick(
            combine.combine(as_frames, grid_of(as_frames.shape, 1), self._skip, weights, self._columns)
        )
        if len(users := self._users_on_pilots):
            gains = (powers > 0 if normalised else powers)[:, users].reshape(-1, len(self._scales), len(users))
            symbols[:, self._symbols_on_pilots, users] -= (gains * self._pilot_over_data).reshape(-1, len(users))
        return symbols, powers


class MeasuredEstimates:
    """A matched filter knows neither noise nor interference, so its error is read from its estimates alone."""

    def __init__(self, air: Air) -> None:
        load_kernels(matched.KERNELS)
        self._air, self._confidence = air, Confidence(air, usual_excess_db=0)
        self._chance = np.float32(0.5 / math.sqrt(air.data_samples))  # by which the symbols' own power varies

    def __call__(self, span: Span, symbols: Array) -> Estimates:
        powers = matched.mean_powers(symbols)
        heard = (powers > 0) & (powers < np.inf)
        if not heard.all():
            symbols = np.where(heard[:, None], symbols, 0)
        predicted = np.where(heard, np.maximum(abs(powers - 1), self._chance), np.inf)
        return Estimates.of_blocks(span, symbols, self._confidence(symbols, predicted))
