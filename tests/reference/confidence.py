"""The twin of the confidence kernel."""

import numpy as np

from rxpipe.blocks.kernels.confidence import DISTANCES, LEAST_DISTANCE, RATIOS


def error_variance(symbols, predicted, triples, points, table):
    """The mean squared distance to the nearest point, times the table's factor for it and for the prediction."""
    measured = np.concatenate([symbols[:, : 3 * triples : 3], symbols[:, 3 * triples :]], axis=1).astype(complex)
    step = np.diff(np.unique(points.real.astype(float))).mean()
    distance = (abs(measured[..., None] - points).min(axis=-1) ** 2).mean(axis=1) + LEAST_DISTANCE * step**2
    variance = np.empty(predicted.shape)
    for at in np.ndindex(predicted.shape):
        in_steps = np.clip(distance[at] / step**2, DISTANCES[0], DISTANCES[-1])
        # Rows are equally wide within an octave, so there the nearest middle is that of the row.
        in_octave = np.flatnonzero(np.floor(np.log2(DISTANCES)) == np.floor(np.log2(in_steps)))
        row = in_octave[abs(DISTANCES[in_octave] - in_steps).argmin()]
        variance[at] = distance[at] * np.interp(predicted[at] / distance[at], RATIOS, table[row])
    return variance
