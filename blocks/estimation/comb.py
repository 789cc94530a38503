"""Channel estimation from pilots on a comb of subcarriers."""

import logging
from typing import Any, Literal

import numpy as np

from rxpipe import Air, Block, UsageError, setting

from ..absence import flags, own_absent
from ..footprint import check_channels, check_interpolation
from ..kernels.arrays import Array
from ..messages import Bins, Channels
from ..saved import Scale, attributes, require, restore
from ..training import allocation_of, amplitudes_by_position, require_bins
from .interpolation import delay_basis, spline_matrix
from .whole_array import WholeArray

_log = logging.getLogger("rxpipe")

_ROOMY = 0.75  # of the delays that a comb resolves; the rest shows the noise
_ROUNDING = 1e-10  # of a power in single precision


class CombEstimator(Block):
    """Takes least squares on the comb, and interpolates over the band. It learns each link's power and error."""

    interpolation: Literal["lmmse", "spline"] = setting("lmmse", "By the delays that [air] allows, or the paper's way.")
    memory: int = setting(100, "How many frames the learnt powers are worth.", least=1)

    inputs = {"bins": Bins}
    outputs = {"channels": Channels}

    def check(self, air: Air) -> None:
        require_bins(air)
        if air.comb is None:
            raise UsageError(
                "It needs a comb of pilots. Set air.comb, and air.block_subcarriers=1. "
                'For an input with pilots in every block, use the flowgraph "gst".'
            )
        check_interpolation(air)
        check_channels(air)

    def prepare(self) -> None:
        air = self.air
        if air.longest_echo > (most := _ROOMY * air.subcarriers / (air.comb or 1)):
            _log.warning(
                "air.comb (%d) is barely dense enough for air.delay_spread (%g), so noise cannot be told from echoes. "
                "Lower air.delay_spread to %g or less, or make the comb denser.",
                *(air.comb, air.longest_echo, most),
            )
        self._allocation, self._basis = allocation_of(air), delay_basis(air)
        self._analysis = (self._basis.analysis / self._allocation.pilot_amplitude).astype(np.complex64)
        spline = self.interpolation == "spline"
        synthesis = spline_matrix(air) @ self._basis.analysis.conj().T if spline else self._basis.synthesis
        self._synthesis = synthesis.astype(np.complex64)
        occupied = self._allocation.occupied
        self._data_powers = np.mean(amplitudes_by_position(air)[1] ** 2) * occupied[occupied.any(axis=1)].mean(axis=0)
        self._powers, self._frames = np.zeros((len(self._analysis), air.users, air.radios)), 0
        self._missed = np.zeros(air.radios, np.int64)  # the frames that each radio was absent from
        self._scale = Scale(self.setup, "links' powers")
        self._plan()

    def save_state(self) -> dict[str, Any]:
        return attributes(self, ("powers", "frames")) | self._scale.state()

    def load_state(self, state: dict[str, Any]) -> None:
        restore(self, ("powers", "frames"), state)
        require(self._powers >= 0, "powers")
        self._missed[~self._powers.any(axis=(0, 1))] = self._frames
        self._scale.load(state)
        self._plan()

    def process(self, bins: Bins) -> Channels:
        air, span = self.air, bins.span
        absent = flags(air, own_absent(self.setup, bins.absent))
        pilots = bins.values[:, :: air.comb].take(self._allocation.pilot_bins, axis=2)
        if self._scale.changed(pilots[0]):
            self._powers, self._frames = np.zeros_like(self._powers), 0
            self._missed[:] = 0
        with np.errstate(all="ignore"):  # a frame that is not finite is not learnt from, and leaves as unknown
            along = self._analysis @ pilots.reshape(span.count, len(self._analysis), -1)
            parts = along.view(np.float32).reshape(span.count, *self._powers.shape, -1)
            for frame, fresh in enumerate(np.einsum("...i,...i", parts, parts) / air.antennas):
                self._learn(fresh, absent)
                along[frame] *= self._weights
            channels = self._whole_array.message(span, self._synthesis @ along)
        if span.end % air.batch_frames == 0:
            self._plan()
        return channels

    def _learn(self, powers: Array, absent: Array) -> None:
        if 0 < powers.sum() < np.inf:
            self._frames += 1
            self._missed += absent
            heard = np.where(absent, np.inf, np.minimum(self._frames - self._missed, self.memory))
            self._powers += (powers - self._powers) / heard
            if self._frames == 1 or (self.memory > 1 and heard.min() == 1):
                self._plan()

    def _plan(self) -> None:
        air, (gain, error) = self.air, self._basis.split(self._powers)
        error = np.maximum(error, _ROUNDING * gain)
        weights, left = self._basis.shrinkage(gain, error)
        if self.interpolation == "spline":
            weights, left = np.ones_like(weights), error
        self._weights = weights.repeat(air.antennas, axis=2).reshape(len(weights), -1).astype(np.float32)
        # Where pilots have bins to themselves, all users' errors are the noise. Otherwise the least is the nearest.
        noise = error.mean(axis=0) if self._allocation.orthogonal else error.min(axis=0)
        disturbance = self._allocation.pilot_amplitude**2 * noise + self._data_powers @ left
        self._whole_array = WholeArray(air, np.where(disturbance > 0, disturbance, disturbance.max() or 1))
