"""The two forms of soft iteration on bins. Both take bins [block, bin, channel], and the gains learnt so far."""

import numpy as np

from rxpipe import Air

from ..kernels import bins, iterate
from ..kernels.arrays import Array, aligned, round_up
from ..kernels.bins import Evidence, Reception
from ..kernels.compiler import load_kernels
from ..kernels.grid import grid_of
from ..modulation import constellation
from ..training import SymbolPicker, allocation_of

_LEAVE_OUT_UP_TO = 12  # samples for each user; in longer blocks no bin sways its own channel estimate


def bin_kernel(air: Air) -> bins.BinKernel:
    allocation, points = allocation_of(air), constellation(air.modulation)
    return bins.BinKernel(
        allocation.bins, allocation.pilot_bins, allocation.data_bins, air.radios, air.antennas, points
    )


class FilterPerBin:
    """For any allocation. Every block takes all its passes."""

    usual_passes = 8

    def __init__(self, air: Air) -> None:
        load_kernels(bins.RECEIVE_KERNELS)
        self._kernel, allocation = bin_kernel(air), allocation_of(air)
        self._on_own_pilot = air.training == "superimposed"
        self._amplitudes = allocation.pilot_amplitude, allocation.data_amplitude
        self._leave_out = air.block_samples <= _LEAVE_OUT_UP_TO * air.users

    def expect(self, gains: Array, noise: Array) -> None:
        self._expected = gains, noise

    def __call__(self, values: Array, passes: int) -> tuple[Reception, int]:
        """Also gives the passes taken, summed over the blocks."""
        # At first the pilot is all that is known, and a symbol on it would leave it out.
        leave_out = self._leave_out and not (self._on_own_pilot and passes == 0)
        found = self._kernel.receive(values, *self._amplitudes, *self._expected, passes, leave_out)
        return found, passes * len(values)


class FilterPerBlock:
    """The detector of `gevd-iterative`, for pilots that have bins to themselves. Its symbols have an amplitude of 1."""

    usual_passes = 6

    def __init__(self, air: Air, least_progress: float) -> None:
        load_kernels(iterate.KERNELS)
        self._air, self._least_progress, allocation = air, least_progress, allocation_of(air)
        self._amplitude, self._pilot = allocation.data_amplitude, allocation.pilot_amplitude / allocation.data_amplitude
        self._pick = SymbolPicker(allocation, allocation.reserved)
        self._kernel = iterate.IterativeKernel(
            allocation.bins, 1, self._pilot * np.eye(allocation.reserved), air.radios, air.antennas, air.users,
            constellation(air.modulation), allocation.occupied,
        )  # fmt: skip
        self._data_share = air.data_samples / (allocation.bins - allocation.reserved)
        self._tables: tuple[Array, ...] = (np.empty(0),)

    def expect(self, gains: Array, noise: Array) -> None:
        air, energy, scaled = self._air, self._air.block_samples, gains * self._amplitude**2
        self._kernel.expect(scaled, noise)
        self._trust = energy * gains / (energy * gains + noise)
        heard = self._pilot**2 * scaled + noise
        disturbance = noise + self._data_share * (scaled * noise / heard).sum(axis=0)
        self._estimator = (self._pilot * scaled / heard).T.repeat(air.antennas, axis=0).astype(np.float32)
        self._whitener = (1 / disturbance).repeat(air.antennas)[:, None].astype(np.float32)

    def __call__(self, values: Array, passes: int) -> tuple[Reception, int]:
        """Also gives the passes taken, summed over the blocks."""
        air, blocks, as_frames = self._air, len(values), values[:, :, None]
        channels = aligned((blocks, air.channels, round_up(air.users, 8)), np.complex64)
        channels[:, :, air.users :] = 0
        with np.errstate(all="ignore"):  # a block that is not finite leaves as silent
            np.multiply(values[:, : air.users].mT, self._estimator, out=channels[:, :, : air.users])
            filtered = (channels.view(np.float32) * self._whitener).view(np.complex64)
        given = iterate.Blocks(as_frames, grid_of(as_frames.shape, 1), *self._same_pilots(blocks))
        found = self._kernel(given, channels, filtered, passes, self._least_progress)
        by_user = channels[:, :, : air.users].mT.copy()
        parts = by_user.view(np.float32).reshape(blocks, air.users, air.radios, -1)
        parts *= np.float32(1 / self._amplitude)
        power = np.einsum("...i,...i", parts, parts) / np.float32(air.antennas)
        # Where nobody is heard, the samples may be zeros that say nothing of the noise.
        freedom = np.broadcast_to(float(air.block_samples - air.users), found.noise.shape)
        residual = found.noise * freedom * power.any(axis=1)
        evidence = Evidence(power, self._trust * np.isfinite(found.variance)[:, :, None], residual, freedom)
        return Reception(self._pick(found.symbols), found.variance, by_user, evidence), int(found.passes.sum())

    def _same_pilots(self, blocks: int) -> tuple[Array, ...]:
        """Each user's pilot and its sign, and that no block is sloped."""
        if len(self._tables[0]) < blocks:
            picks = np.tile(np.arange(self._air.users), (blocks, 1))
            self._tables = picks, np.ones(picks.shape, np.float32), np.zeros(blocks, bool)
        return tuple(table[:blocks] for table in self._tables)
