"""One placement of the subspace paper's network, and what its radios would know if they were told."""

import numpy as np

from rxpipe import Air, Setup, Span
from rxpipe.blocks.assignment import PILOT, RADIOS
from rxpipe.blocks.kernels.arrays import Array
from rxpipe.blocks.messages import PairChannels, Precoders, Truth
from rxpipe.blocks.simulation.scenario import Scenario
from rxpipe.blocks.simulation.uplink import Uplink
from rxpipe.blocks.subspace.downlink import Downlink
from rxpipe.runtime.endpoints import configured

_LEAST_EIGENVALUE = 0.1  # of the noise, for a direction of the true subspace


class Drop:
    """`assignments` are as for `--set`, on the flowgraph `subspace`. Its users stand still."""

    def __init__(self, *assignments: str) -> None:
        flowgraph = configured("subspace", list(assignments))
        traffic = {key: value for key, value in flowgraph.table("traffic").items() if key != "seconds"}
        self.air = Air.from_table("air", flowgraph.table("air"))
        self.uplink = Uplink(Scenario.from_table("traffic", traffic), self.air)
        assignment = self.uplink.assignment(0)
        assert assignment is not None
        self.assignment = assignment
        self._noise = np.random.default_rng(0)

    def truth(self, span: Span) -> Truth:
        return self.uplink.scene(span)[2]

    def known(self, truth: Truth, estimate: str) -> PairChannels:
        """With the true gains and noise, and channels that are "ideal", by "matching", or by true "projection"."""
        air, assignment = self.air, self.assignment
        serves = (assignment[:, RADIOS] == np.arange(air.radios)[:, None, None]).any(axis=2)
        radios, users = np.nonzero(serves)
        channels, covariances = truth.channels, truth.scattered[users, radios].astype(complex)
        if estimate != "ideal":
            channels = (assignment[:, PILOT, None] == assignment[:, PILOT]).astype(np.float32) @ channels
        own = channels.reshape(*channels.shape[:3], air.radios, air.antennas)[:, :, users, radios]
        if estimate != "ideal":
            own = own + self._noise.standard_normal((*own.shape, 2)).view(complex)[..., 0] / np.sqrt(
                2 * air.pilot_length
            )
        if estimate == "projection":
            own = (true_projectors(covariances) @ own[..., None])[..., 0]
        unserved = np.where(serves, 0, np.einsum("klii->lk", truth.scattered).real.astype(float) / air.antennas)
        residual = (1 + unserved.sum(axis=1))[:, None, None] * np.eye(air.antennas, dtype=complex)
        return PairChannels(
            truth.span, np.ascontiguousarray(own, np.complex64), users.copy(),
            np.searchsorted(radios, np.arange(air.radios + 1)), assignment[:, RADIOS], 0 * covariances, covariances,
            residual, np.ones(air.radios), unserved, truth.span.first,
        )  # fmt: skip

    def precoders(self, pairs: PairChannels, **settings: str) -> Precoders:
        block = Downlink.from_table("downlink", settings)
        block.start(Setup(self.air))
        return block.process(pairs)


def true_projectors(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    kept = vectors * (values >= np.minimum(_LEAST_EIGENVALUE, values[:, -1:]))[:, None]
    return np.asarray(kept @ kept.conj().mT)
