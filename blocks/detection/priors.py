"""What the iterative detector expects of each user at each radio."""

import numpy as np

from rxpipe import Air

from ..estimation.serving import radio_blocks
from ..kernels.arrays import Array
from ..messages import Covariances, RadioCovariances

_PILOT_SHARE = 0.1  # keeps a user in sight whom the detector has lost
_OWN_LOADING = 0.02  # a slowly moving channel will leave the directions that it has shown
_NOISE_LOADING = 0.05


def blended_priors(air: Air, from_pilots: Covariances, from_data: RadioCovariances | None) -> tuple[Array, Array]:
    """Positive definite covariances of the users [user, radio, antenna, antenna] and of the noise at each radio."""
    users = np.zeros((air.users, air.radios + 1, air.antennas, air.antennas), np.complex128)  # the last takes radio -1
    users[np.arange(air.users)[:, None], from_pilots.clusters] = radio_blocks(from_pilots.users, air.antennas)
    users, noise, identity = users[:, :-1], from_pilots.residual, np.eye(air.antennas)
    if from_data is not None and from_data.blocks:
        users = _PILOT_SHARE * users + (1 - _PILOT_SHARE) * from_data.users
        noise = from_data.noise[:, None, None] * identity
    loading = _OWN_LOADING * per_antenna(users) + _NOISE_LOADING * per_antenna(noise)
    return users + loading[:, :, None, None] * identity, noise


def per_antenna(covariances: Array) -> Array:
    return np.einsum("...ii->...", covariances).real / covariances.shape[-1]
