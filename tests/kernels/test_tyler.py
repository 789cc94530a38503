import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from reference import user_centric
from reference.kernel_cases import assert_close, gaussian, quick
from rxpipe.blocks.kernels.tyler import updated


@quick
@given(st.integers(1, 11), st.integers(1, 40), st.integers(1, 17), st.integers(0, 2**32))
def test_agrees_with_the_recursion_on_the_shape(streams, count, size, seed):
    rng = np.random.default_rng(seed)
    roots = gaussian(rng, streams, size, 3 * size, dtype=complex)
    shapes, weights = roots @ roots.conj().mT, rng.uniform(0.005, 0.1, (streams, count))
    samples = gaussian(rng, streams, count, size) * (rng.random((streams, count, 1)) > 0.2)
    expected = [user_centric.tyler(*each) for each in zip(shapes, samples.astype(complex), weights, strict=True)]
    assert_close(updated(np.linalg.inv(shapes), samples, weights), np.array(expected), 1e-10)


def test_a_samples_loudness_does_not_matter():
    rng = np.random.default_rng(0)
    samples, start, weights = gaussian(rng, 3, 50, 5), np.tile(np.eye(5), (3, 1, 1)), np.full((3, 50), 0.02)
    loud = samples * 10.0 ** rng.integers(-15, 15, (3, 50, 1))
    assert_close(updated(start, loud, weights), updated(start, samples, weights), 1e-12)
