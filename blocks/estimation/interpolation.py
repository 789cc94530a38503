"""From estimates on a comb of subcarriers to every subcarrier."""

from typing import NamedTuple

import numpy as np

from rxpipe import Air

from ..kernels.arrays import Array

_EARLIEST = -0.5  # samples; an echo on the very edge of the allowed delays would be interpolated badly
_QUIET = 1e-4  # of the largest eigenvalue


class DelayBasis(NamedTuple):
    """The eigenvectors of the comb's correlation, for a channel of power 1 spread evenly over the allowed delays."""

    analysis: Array  # [direction, tooth]: Uᴴ, weakest first
    eigenvalues: Array
    synthesis: Array  # [subcarrier, direction]: each subcarrier's correlation with each direction
    quiet: int  # so many directions hold next to no channel

    def split(self, powers: Array) -> tuple[Array, Array]:
        """The channel's power β and the error's α, from the mean powers [direction, ...] along the directions."""
        error = powers[: self.quiet].mean(axis=0)
        return np.maximum(powers.mean(axis=0) - error, 0), error

    def shrinkage(self, gain: Array, error: Array) -> tuple[Array, Array]:
        """The LMMSE weights [direction, ...], and the mean error that they leave over the band."""
        heard = np.multiply.outer(self.eigenvalues, gain) + error
        weights = np.divide(gain, heard, out=np.zeros_like(heard), where=heard > 0)
        explained = np.tensordot((abs(self.synthesis) ** 2).mean(axis=0), weights, 1)
        return weights, gain * np.maximum(1 - explained, 0)


def delay_basis(air: Air) -> DelayBasis:
    subcarriers = np.arange(air.subcarriers)
    turns = np.subtract.outer(subcarriers, subcarriers[:: air.comb]) / air.subcarriers
    middle, width = (air.longest_echo + _EARLIEST) / 2, air.longest_echo - _EARLIEST
    correlation = np.exp(-2j * np.pi * middle * turns) * np.sinc(width * turns)
    eigenvalues, vectors = np.linalg.eigh(correlation[:: air.comb])
    quiet = max(int((eigenvalues < _QUIET * eigenvalues[-1]).sum()), 1)
    return DelayBasis(vectors.conj().T, np.maximum(eigenvalues, 0), correlation @ vectors, quiet)


def spline_matrix(air: Air) -> Array:
    """[subcarrier, tooth]: the cubic spline through the teeth, which also extends beyond the last."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom wanted

    subcarriers = np.arange(air.subcarriers)
    teeth = subcarriers[:: air.comb]
    return np.asarray(CubicSpline(teeth, np.eye(len(teeth)))(subcarriers))
