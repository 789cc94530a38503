"""What the iterative detector expects of each user at each radio."""

import math
from typing import NamedTuple

import numpy as np

from rxpipe import Air

from ..estimation.serving import radio_blocks
from ..kernels.arrays import Array
from ..messages import Covariances, RadioCovariances

_PILOT_SHARE = 0.1  # keeps a user in sight whom the detector has lost
_OWN_LOADING = 0.02  # a slowly moving channel will leave the directions that it has shown
_NOISE_LOADING = 0.05
_UNHEARD = 1e-9  # of the noise; the kernels need a gain above zero


class Priors(NamedTuple):
    """As `RadioPriors` takes them; the covariances are positive definite."""

    scattered: Array
    direct: Array
    noise: Array

    def gains(self) -> Array:
        """The power per antenna, [user, radio]."""
        return per_antenna(self.scattered) + (abs(self.direct.reshape(self.scattered.shape[:3])) ** 2).mean(axis=2)

    def without(self, absent: Array) -> "Priors":
        """No user is expected at the radios that `absent` [radio] marks."""
        direct = self.direct * ~absent.repeat(self.noise.shape[1])
        return Priors(self.scattered * ~absent[:, None, None], direct, self.noise)


def gains_without(gains: Array, noise: Array, absent: Array) -> Array:
    return np.where(absent, _UNHEARD * noise, gains)


def blended_priors(air: Air, from_pilots: Covariances, from_data: RadioCovariances | None) -> Priors:
    blocks = np.zeros((air.users, air.radios + 1, air.antennas, air.antennas), np.complex128)  # the last takes radio -1
    blocks[np.arange(air.users)[:, None], from_pilots.clusters] = radio_blocks(from_pilots.users, air.antennas)
    priors, identity = (
        Priors(blocks[:, :-1], np.zeros((air.users, air.channels)), from_pilots.residual),
        np.eye(air.antennas),
    )
    if from_data is not None and from_data.blocks:
        scattered = _PILOT_SHARE * priors.scattered + (1 - _PILOT_SHARE) * from_data.scattered
        noise = from_data.noise[:, None, None]
        scattered, noise = (
            np.where(noise > 0, scattered, priors.scattered),
            np.where(noise > 0, noise * identity, priors.noise),
        )
        priors = Priors(scattered, math.sqrt(1 - _PILOT_SHARE) * from_data.direct, noise)
    loading = _OWN_LOADING * priors.gains() + _NOISE_LOADING * per_antenna(priors.noise)
    return priors._replace(scattered=priors.scattered + loading[:, :, None, None] * identity)


def per_antenna(covariances: Array) -> Array:
    return np.einsum("...ii->...", covariances).real / covariances.shape[-1]
