"""Rules that set the phases [surface, element] of reflecting surfaces from the lines of sight.

`incoming` is [surface, user, element], and `outgoing` is [surface, element, channel].
"""

import numpy as np

from ..kernels.arrays import Array

_STEPS = 50
_TIE = 1e-9  # eigenvalues that differ by less than this share of the largest count as equal


def reflected(incoming: Array, phases: Array, outgoing: Array) -> Array:
    """The line of sight [user, channel] by way of all surfaces."""
    return ((incoming * phases[:, None]) @ outgoing).sum(axis=0)


def weighted_phases(direct: Array, incoming: Array, outgoing: Array, start: Array) -> Array:
    """Seeks the largest product of the users' gains, `direct` [user, channel] included, so that weak users count."""
    back = outgoing.conj().swapaxes(1, 2)
    phases, best, best_merit = start, start, -np.inf
    for _ in range(_STEPS):
        whole = direct + reflected(incoming, phases, outgoing)
        gains = (abs(whole) ** 2).sum(axis=1, keepdims=True)
        # A step may overshoot.
        if (merit := np.log(gains).sum()) > best_merit:
            best, best_merit = phases, merit
        phases = np.exp(1j * np.angle((incoming.conj() * (whole / gains @ back)).sum(axis=1)))
    return best


def weakest_phases(incoming: Array, outgoing: Array, start: Array) -> Array:
    """Lemma 1 of Ge, Garg and Ratnarajah: the phases of the weakest eigenvector of Q ⊙ Kᵀ, here summed over links.

    Where many eigenvectors tie, it takes the one nearest to `start`.
    """
    incoming, outgoing = incoming / abs(incoming), outgoing / abs(outgoing)  # the lemma knows no path loss
    coupling = (outgoing.conj() @ outgoing.swapaxes(1, 2)) * (incoming.conj().swapaxes(1, 2) @ incoming)
    values, vectors = np.linalg.eigh(coupling)
    weakest = vectors * (values <= values[:, :1] + _TIE * values[:, -1:])[:, None]
    return np.exp(1j * np.angle(weakest @ (weakest.conj().swapaxes(1, 2) @ start[..., None])))[..., 0]
