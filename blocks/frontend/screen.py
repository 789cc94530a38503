"""Judges each radio in each frame by a few of its samples, and by no absolute level."""

import numpy as np

from rxpipe import Setup

from ..absence import NOT_FINITE, name_once
from ..kernels import survey
from ..kernels.arrays import Array
from ..kernels.compiler import load_kernels

CLIPPED_SHARE = 0.25
CLIPPED_DOC = "A radio is left out of a frame if more than this share of its I and Q values are clipped. 1 is never."

_ROWS = 40  # of a frame, at least
_LEAST_VALUES = 32  # of an antenna; among fewer, ties are chance
_COARSE_LEVELS = 16
_SATURATED = 0.9  # of the values
_CHANCE = 1e-7  # that a slot's values are all zero, below which the radio has dropped out
_GOLDEN = 0.6180339887


def spread_rows(slots: int, length: int) -> Array:
    """[slot, row]: different places in a slot of that length, which move on from slot to slot."""
    count = min(-(-_ROWS // slots), length)
    shifts = (np.arange(slots) * _GOLDEN % 1 * length).astype(np.int64)
    return (shifts[:, None] + np.arange(count) * length // count) % length


class Screen:
    """Judges frames that start `step` rows apart by their `rows` [slot, row]. A row holds all channels."""

    def __init__(self, setup: Setup, rows: Array, step: int, clipped_share: float) -> None:
        load_kernels(survey.KERNELS)
        air = setup.air
        self._setup, self._rows, self._step, self._share = setup, rows, step, clipped_share
        self._survey = survey.Survey(rows, step, air.radios, air.antennas, clipped_share)
        self._picked_survey = survey.Survey(
            np.arange(rows.size).reshape(rows.shape), 0, air.radios, air.antennas, clipped_share
        )
        self._was_sound = np.zeros(air.radios, bool)

    def bad(self, samples: Array, first: int, count: int, known: Array, picked: bool = False) -> Array:
        """bool [frame, radio], with the radios `known` to be absent. With `picked`, samples are one frame's rows."""
        doubtful = (self._picked_survey if picked else self._survey)(samples, count)
        if not np.count_nonzero(doubtful):
            self._was_sound.fill(True)
            return doubtful | known
        air, bad = self._setup.air, np.zeros_like(doubtful) | known
        values = samples if samples.dtype == np.int16 else samples.view(np.float32)
        values = values.reshape(-1, air.radios, air.antennas, 2)
        for frame in range(count):
            if (suspects := doubtful[frame] & ~bad[frame]).any():
                rows = values.reshape(*self._rows.shape, *values.shape[1:]) if picked else None
                rows = values[frame * self._step + self._rows] if rows is None else rows
                for radio, fault in self._faults(rows, suspects).items():
                    bad[frame, radio] = True
                    name_once(self._setup, radio, first + frame, fault)
            self._was_sound |= ~doubtful[frame]
        return np.asarray(bad)

    def _faults(self, rows: Array, suspects: Array) -> dict[int, str]:
        """Of one frame's values [slot, row, radio, antenna, part]."""
        by_slot = np.ascontiguousarray(rows.transpose(2, 0, 1, 3, 4)).reshape(rows.shape[2], len(rows), -1)
        kinds = {
            NOT_FINITE: ~np.isfinite(by_slot).all(axis=(1, 2)),
            "only zeros": _silent(by_slot),
            "clipped samples": self._clipped(rows.transpose(2, 3, 0, 1, 4).reshape(*rows.shape[2:4], -1)),
        }
        faults: dict[int, str] = {}
        for fault, radios in kinds.items():
            faults = dict.fromkeys(np.flatnonzero(radios & suspects).tolist(), fault) | faults
        return faults

    def _clipped(self, values: Array) -> Array:
        """Of [radio, antenna, value]. A coarse converter also fills its extremes, but it repeats the values between."""
        count, values = values.shape[2], np.sort(values, axis=2)
        low, high = values[..., :1], values[..., -1:]
        inside = ((values > low) & (values < high)).sum(axis=2)
        levels = (values[..., 1:] != values[..., :-1]).sum(axis=2) - 1
        shares = np.where(values.any(axis=2), 1 - inside / count, 0)
        fine = levels > np.minimum(inside // 2, _COARSE_LEVELS)
        if values.dtype == np.int16:
            fine |= (low[..., 0] == -32768) & (high[..., 0] == 32767)
        # With nothing between its extremes, only its past tells a saturated radio from one of a single bit.
        fine |= (shares > _SATURATED) & self._was_sound[:, None]
        clipped = (shares.mean(axis=1) > self._share) & (fine & (shares > self._share)).any(axis=1)
        return np.asarray(clipped & (count >= _LEAST_VALUES))


def _silent(values: Array) -> Array:
    """Of [radio, slot, value]: zero in slots that another radio fills: throughout, or more than chance explains."""
    size, zeros = values.shape[2], (values == 0).sum(axis=2)
    empty = zeros == size
    usual = (zeros.sum(axis=1, where=~empty) + 1) / (size * (~empty).sum(axis=1) + 2)
    return np.asarray((empty & ~empty.all(axis=0)).any(axis=1) & (empty.all(axis=1) | (usual**size < _CHANCE)))
