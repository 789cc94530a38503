"""Tyler's shape estimator as a recursion on the inverse G, with one stream of samples in each lane.

For a sample y with weight a: u = G y, and G becomes G − c u uᴴ / (yᴴ u) with c = a M / (1 − a + a M), scaled to a
trace of M. The length of y does not matter, which is why a loud collision counts no more than any other sample.
"""

import numpy as np

from .arrays import Array, aligned, require_shape
from .compiler import kernel, reads, writes
from .lanes import Complex, conj, every_lane, get, mac, put, real_dot, scaled, zero
from .matrices import LANES, Stack
from .vector import if_greater


@kernel(reads(np.float64, 5), reads(np.float64, 5), writes(np.float64, 1), writes(np.float64, 5))
def _update(samples: Array, weights: Array, u: Array, inverses: Array) -> None:
    groups, count, size = samples.shape[:3]
    for group in range(groups):
        start = group * size * size
        for sample in range(group * count, (group + 1) * count):
            trace = every_lane(u, 0)
            for i in range(size):
                total = zero(u)
                for j in range(size):
                    total = mac(total, get(inverses, start + i * size + j), get(samples, sample * size + j))
                put(u, i, total)
                trace += get(inverses, start + i * size + i).re
            length, weight = real_dot(u, 0, samples, sample * size, size), get(weights, sample).re
            step = if_greater(length, 0, weight * size / (1 - weight + weight * size) / length, 0)
            scale = size / (trace - step * real_dot(u, 0, u, 0, size))
            for i in range(size):
                left = scaled(get(u, i), -step)
                for j in range(i + 1):
                    entry = scaled(mac(get(inverses, start + i * size + j), left, conj(get(u, j))), scale)
                    if i == j:
                        entry = Complex(entry.re, every_lane(u, 0))
                    put(inverses, start + i * size + j, entry)
                    put(inverses, start + j * size + i, conj(entry))


KERNELS = (_update,)


def updated(inverses: Array, samples: Array, weights: Array) -> Array:
    """Inverses [stream, M, M] after finite samples [stream, sample, M] with weights [stream, sample] below 1.

    A sample of zeros is passed over.
    """
    streams, count, size = samples.shape
    require_shape("inverses", inverses, streams, size, size)
    require_shape("weights", weights, streams, count)
    stack, scratch = Stack.of(inverses), aligned((2 * LANES * size,), np.float64)
    _update(Stack.of(samples).data, Stack.of(weights[:, :, None]).data, scratch, stack.data)
    return stack.array()
