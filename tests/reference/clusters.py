"""Vectors on a cluster's antennas."""

import numpy as np


def selection(cluster, antennas, radios):
    """The matrix [cluster antenna, channel] that picks a cluster's antennas. An empty place gives rows of zeros."""
    return np.kron(np.equal.outer(cluster, np.arange(radios)), np.eye(antennas))
