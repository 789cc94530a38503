import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import surveying as twin
from reference.kernel_cases import as_received, quick
from rxpipe.blocks.kernels.survey import Survey

SLOTS, LENGTH, SHARE = 3, 20, 0.2501


@quick
@given(radios=st.integers(1, 7), antennas=st.integers(1, 5), count=st.integers(1, LENGTH), seed=st.integers(0, 99))
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_agrees_with_the_twin(dtype, radios, antennas, count, seed):
    rng = np.random.default_rng(seed)
    values = (1000 * rng.normal(size=(5, SLOTS, LENGTH, radios, antennas, 2))).astype(dtype)
    values[1, :, :, rng.integers(radios)] = 0
    values[2, 1, :, rng.integers(radios)] = 0
    values[3, :, :, -1] = values[3, :, :, -1].clip(-500, 500)
    if dtype is np.float32:
        values[4, 2, :, 0, -1, 1] = rng.choice([np.nan, np.inf, -np.inf])
    places = rng.permutation(LENGTH)[:count]
    survey = Survey(places + LENGTH * np.arange(SLOTS)[:, None], SLOTS * LENGTH, radios, antennas, SHARE)
    found = survey(as_received(values if dtype is np.int16 else values.view(np.complex64)), len(values))
    np.testing.assert_array_equal(found, twin.doubtful(values[:, :, places], SHARE))
    assert found[1:4].any(axis=1).all()


def test_refuses_samples_that_end_too_soon():
    with pytest.raises(ValueError, match="do not hold 2 frames"):
        Survey(np.array([[0, 3]]), 4, 1, 2, SHARE)(np.zeros(15, np.complex64), 2)
