"""What the blocks that save their state share."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rxpipe import Setup

from .kernels.arrays import Array

_log = logging.getLogger("rxpipe")

_MOST_CHANGE_DB = 6.0
_CALLS_PER_LOOK = 64  # once there are as many looks as are remembered
_LOOKS_REMEMBERED = 16
_ROWS_PER_LOOK = 512


def attributes(owner: object, names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    """A state made of private attributes, whose names come without the underscore."""
    return {prefix + name: getattr(owner, f"_{name}") for name in names}


def restore(owner: object, names: tuple[str, ...], state: Mapping[str, Array], prefix: str = "") -> None:
    """Sets those attributes again. Single numbers are counts or weights, and never negative."""
    for key, name in ((prefix + name, name) for name in names):
        saved, fresh = np.asarray(state[key]), np.asarray(getattr(owner, f"_{name}"))
        if (saved.shape, saved.dtype) != (fresh.shape, fresh.dtype):
            raise ValueError(f"'{key}' is {saved.dtype} {saved.shape}, where {fresh.dtype} {fresh.shape} is needed")
        if not saved.ndim:
            require(0 <= saved < 2**62, key)
        setattr(owner, f"_{name}", saved if saved.ndim else saved.item())


def require(holds: Any, key: str) -> None:
    if not np.all(holds):
        raise ValueError(f"'{key}' is out of range")


class Scale:
    """Follows each radio's power in a block's input, to notice a state that was learnt on another scale.

    Old statistics that are far too large would outweigh the new ones for many memories. Of the blocks that see
    the same samples, one has a `subject` and warns.
    """

    def __init__(self, setup: Setup, subject: str = "") -> None:
        self._setup, self._subject = setup, subject
        self._powers = np.zeros(setup.air.radios)
        self._calls = self._looks = 0
        self._unchecked = False

    def state(self) -> dict[str, Any]:
        return {"input_powers": self._powers}

    def load(self, state: Mapping[str, Array]) -> None:
        self._powers = state["input_powers"]
        require(self._powers >= 0, "input_powers")
        self._unchecked = bool(self._powers.any())

    def changed(self, values: Array) -> bool:
        """Takes every input [block, row, channel]. True if the first that is not empty belies the loaded state."""
        self._calls += 1
        if self._looks >= _LOOKS_REMEMBERED and self._calls % _CALLS_PER_LOOK:
            return False
        powers = self._measure(values)
        if not (heard := (powers > 0) & (powers < np.inf)).any():
            return False
        if self._unchecked and (both := heard & (self._powers > 0)).any():
            self._unchecked = False
            change = 10 * float(np.median(np.log10(powers[both]) - np.log10(self._powers[both])))
            if abs(change) > _MOST_CHANGE_DB:
                self._warn(change)
                self._powers = np.where(heard, powers, 0)
                return True
        self._looks += 1
        share = np.where(self._powers > 0, 1 / min(self._looks + 1, _LOOKS_REMEMBERED), 1)
        self._powers[heard] += share[heard] * (powers[heard] - self._powers[heard])
        return False

    def _measure(self, values: Array) -> Array:
        """Over whole blocks, as a block's rows differ in power."""
        air, rows = self._setup.air, values.shape[1]
        some = values[:: max(math.ceil(len(values) * rows / _ROWS_PER_LOOK), 1)].astype(np.complex128)
        with np.errstate(all="ignore"):
            sums = (abs(some) ** 2).reshape(-1, air.radios, air.antennas).sum(axis=(0, 2))
            return sums / (len(some) * rows * air.antennas)

    def _warn(self, change: float) -> None:
        if self._subject:
            _log.warning(
                "The samples%s are %.0f dB %s than when the state was saved, so the %s are learnt afresh. "
                "To use a state, keep the radios' gains and the samples' type.",
                "" if self._setup.radio is None else f" of radio {self._setup.radio}",
                *(abs(change), "stronger" if change > 0 else "weaker", self._subject),
            )
