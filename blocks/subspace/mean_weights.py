"""Large-scale fading decoding as Götsch et al. define it: the cluster's weights from means over the fading."""

import numpy as np

from ..kernels.arrays import Array

_MEMORY = 100  # frames


class MeanWeights:
    """For fixed pairs. With g = vᴴ ĥ of a radio's MMSE combiner v, its estimate counts E[g] / E[g (1 − g)] times.

    Radios fade independently, so the mean correlation of their errors is zero. Unlike in the block `lsfd`, a
    user's own fading is no disturbance here, as the sum is scaled by its gain in each block.
    """

    def __init__(self, users: Array, everyone: int) -> None:
        self._users, self._everyone = users, everyone
        self._means, self._frames = np.zeros((2, len(users))), 0

    def __call__(self, variances: Array, frames: int) -> tuple[Array, Array]:
        """As `ClusterWeights`, from the variances [block, pair] of the radios' unbiased estimates."""
        gains = 1 / (1 + variances.astype(float).reshape(frames, len(variances) // frames, len(self._users)))
        errors, factors = gains * (1 - gains), np.zeros((frames, 1, len(self._users)))
        for frame, fresh in enumerate(np.stack([gains, errors], axis=1).mean(axis=2)):
            self._frames = min(self._frames + 1, _MEMORY)
            self._means += (fresh - self._means) / self._frames
            np.divide(self._means[0], self._means[1], out=factors[frame, 0], where=self._means[1] > 0)
        weights, sums = (factors * gains).reshape(variances.shape), np.zeros((self._everyone, 2, len(variances)))
        np.add.at(
            sums, self._users, np.stack([weights, (factors**2 * errors).reshape(variances.shape)]).transpose(2, 0, 1)
        )
        totals, powers = sums.transpose(1, 2, 0)
        scales = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
        variance = np.where(totals > 0, powers * scales**2, np.inf)
        return (weights * scales[:, self._users]).astype(np.complex64, order="C"), variance.astype(
            np.float32, order="C"
        )
