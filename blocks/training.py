"""Where each training scheme puts a user's pilot and symbols. docs/formats.md defines the schemes."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air, UsageError

from .footprint import check_frame
from .kernels.arrays import Array


class Allocation(NamedTuple):
    """Of a block's bins, for a mean power of 1."""

    bins: int
    reserved: int  # the first bins, which hold the pilots
    pilot_bins: Array  # int64 [user]
    data_bins: Array  # int64 [user, symbol]
    pilot_amplitude: float
    data_amplitude: float

    @property
    def occupied(self) -> Array:
        """Bool [bin, user]: where there are symbols."""
        table = np.zeros((self.bins, len(self.pilot_bins)), bool)
        np.put_along_axis(table, self.data_bins.T, True, axis=0)
        return table

    @property
    def orthogonal(self) -> bool:
        """Whether every pilot has a bin to itself."""
        return len(self.pilot_bins) <= self.reserved <= self.data_bins.min()

    def energy_at_pilots(self) -> Array:
        """[user, sender]: what each user sends, on average, in the bin of each user's pilot."""
        pilots = self.pilot_bins[:, None] == self.pilot_bins
        return pilots * self.pilot_amplitude**2 + self.occupied[self.pilot_bins] * self.data_amplitude**2

    def alike(self) -> tuple[int, int] | None:
        """Two users with the same pilot and the same data bins, if there are any."""
        seen: dict[tuple[int, bytes], int] = {}
        for user, (pilot, bins) in enumerate(zip(self.pilot_bins.tolist(), self.occupied.T, strict=True)):
            if (other := seen.setdefault((pilot, bins.tobytes()), user)) != user:
                return other, user
        return None


class SymbolPicker:
    """Takes each user's symbols [block, symbol, user] from estimates [block, bin, user] of the bins from `first` on."""

    def __init__(self, allocation: Allocation, first: int) -> None:
        users = len(allocation.pilot_bins)
        self._places = (allocation.data_bins.T - first) * users + np.arange(users)
        self._in_place = np.array_equal(self._places.ravel(), np.arange((allocation.bins - first) * users))

    def __call__(self, estimates: Array) -> Array:
        return estimates if self._in_place else estimates.reshape(len(estimates), -1).take(self._places, axis=1)


def allocation_of(air: Air) -> Allocation:
    bins, symbols, share = air.block_samples, air.data_samples, air.pilot_energy_share
    user, symbol = np.ogrid[: air.users, :symbols]
    reserved = bins - symbols if air.training == "regular-pilots" else min(air.users, bins)
    pilot, free = user % reserved, bins - reserved
    if air.training == "superimposed":
        data = symbol
    elif symbols <= free:
        data = reserved + (user * symbols + symbol) % free
    else:
        # Users that share a pilot start at different bins, or nothing in the stream would tell them apart.
        beyond_pilot = 1 + (symbol - free + user // bins) % (reserved - 1)
        data = np.where(symbol < free, reserved + symbol, (pilot + beyond_pilot) % reserved)
    data = np.broadcast_to(data, (air.users, symbols)).copy()
    amplitudes = math.sqrt(bins * share), math.sqrt(bins * (1 - share) / symbols)
    return Allocation(bins, reserved, pilot.ravel(), data, *amplitudes)


def amplitudes_by_position(air: Air) -> tuple[Array, Array]:
    """Of the pilot and of the symbols, float32 [position]. Off a comb, the symbols have all the energy."""
    allocation, on_comb = allocation_of(air), np.arange(air.frame_blocks) % (air.comb or 1) == 0
    pilot = np.where(on_comb, allocation.pilot_amplitude, 0)
    data = np.where(on_comb, allocation.data_amplitude, math.sqrt(air.block_samples / air.data_samples))
    return pilot.astype(np.float32), data.astype(np.float32)


def _require(air: Air, suits: bool, needed: str) -> None:
    if air.training == "stated":
        raise UsageError('It cannot receive air.training "stated". Use a flowgraph with the blocks of "renew".')
    if not suits:
        flowgraph = {"random-pilots": "gevd", "assigned-pilots": "subspace"}.get(air.training, "gst")
        raise UsageError(f'It needs {needed}, but air.training is "{air.training}". Use the flowgraph "{flowgraph}".')
    check_frame(air)


def require_pilots(air: Air) -> None:
    _require(air, air.has_pilots, "random pilots or assigned ones")


def require_random_pilots(air: Air) -> None:
    _require(air, air.training == "random-pilots", "random pilots")


def require_assigned_pilots(air: Air) -> None:
    _require(air, air.training == "assigned-pilots", "assigned pilots")


def require_bins(air: Air) -> None:
    _require(air, not air.has_pilots, 'air.training to be "gst", "superimposed" or "regular-pilots"')


def require_pilots_everywhere(air: Air) -> None:
    require_bins(air)
    if (air.comb or 1) > 1:
        raise UsageError(
            f'It needs pilots in every block, but air.comb is {air.comb}. Use the flowgraph "gst-ofdm-ris".'
        )
