"""Sums of y yᴴ for blocks in which some antennas were not heard."""

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Array

_TRUSTED = 4  # blocks for each antenna, from which a regression needs no loading


class Sums(NamedTuple):
    """Over some blocks, laid out as in `Moments`."""

    own: Array
    every: Array
    radios: Array
    weight: float


def completed(sums: Sums, model: Sums, user_scale: Array | float, missing: Array, radios: Array) -> Sums:
    """`sums`, with what the `model` expects at the `missing` [user, cluster antenna] and at the `radios` [radio].

    This is the expectation step for missing data. Unlike sums that are kept entry by entry, it stays positive
    definite. `user_scale` brings the model's weight for each user to that of the sums.
    """
    loading = missing.shape[1] / max(model.weight, 1)
    loading = loading**2 if loading * _TRUSTED > 1 else 1e-10
    own = _completed(sums.own, model.own * user_scale, missing, loading)
    others = _completed(sums.every - sums.own, (model.every - model.own) * user_scale, missing, loading)
    at_radios = np.where(radios[:, None, None], model.radios * (sums.weight / (model.weight or 1)), sums.radios)
    return Sums(own, own + others, at_radios, sums.weight)


def _completed(sums: Array, model: Array, missing: Array, loading: float) -> Array:
    rows, columns, identity = missing[:, :, None], missing[:, None], np.eye(missing.shape[1])
    powers = np.einsum("kii->ki", model).real
    heard = model * (~rows & ~columns) + identity * np.where(powers > 0, loading * powers, 1)[:, None]
    predictor = np.linalg.solve(heard, model * (~rows & columns)).conj().mT + identity * ~rows
    unexplained = (model - predictor @ model @ predictor.conj().mT) * (rows & columns)
    return np.asarray(predictor @ sums @ predictor.conj().mT + unexplained)
