import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from reference import filtering as twin
from reference.kernel_cases import SCALES, as_received, assert_close, gaussian, quick, random_clusters
from rxpipe.blocks.kernels.arrays import cluster_channels
from rxpipe.blocks.kernels.filtering import apply_filters, filter_bank


def case(blocks=31, users=9, radios=5, places=3, antennas=3, ragged=True):
    """The bank, its inputs, and what the twin gives."""
    rng = np.random.default_rng(1)
    clusters = random_clusters(rng, users, radios, places, ragged)
    matrices = gaussian(rng, users, places * antennas, places * antennas)
    vectors, picks = gaussian(rng, blocks, 4, radios * antennas), rng.integers(4, size=(blocks, users))
    gains = rng.standard_normal((blocks, users), np.float32)
    bank = filter_bank(matrices, cluster_channels(clusters, antennas), radios * antennas)
    return bank, (vectors, picks, gains), twin.apply_filters(matrices, clusters, antennas, vectors, picks, gains)


@quick
@given(st.integers(1, 70), st.integers(1, 17), st.integers(0, 3), st.integers(1, 5), st.integers(1, 7), st.booleans())
@example(400, 8, 0, 8, 4, False)
@example(1, 33, 12, 4, 16, True)
def test_agrees_with_the_twin(blocks, users, unused_radios, places, antennas, ragged):
    bank, inputs, expected = case(blocks, users, places + unused_radios, places, antennas, ragged)
    assert_close(apply_filters(bank, *inputs), expected)


@pytest.mark.parametrize("scale", [0, *SCALES])
def test_any_scale(scale):
    bank, (vectors, *rest), expected = case()
    assert_close(apply_filters(bank, vectors * scale, *rest), expected * scale)


def test_takes_read_only_unaligned_arrays():
    bank, inputs, _ = case()
    np.testing.assert_array_equal(apply_filters(bank, *map(as_received, inputs)), apply_filters(bank, *inputs))


@pytest.mark.parametrize("part", [slice(0, 1), slice(5, 22), slice(30, 31)])
def test_a_block_does_not_depend_on_the_others_in_the_call(part):
    bank, inputs, _ = case()
    np.testing.assert_array_equal(apply_filters(bank, *(a[part] for a in inputs)), apply_filters(bank, *inputs)[part])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_radio_spoils_only_its_block_and_the_users_that_it_serves(bad):
    rng = np.random.default_rng(2)
    bank = filter_bank(gaussian(rng, 2, 6, 6), cluster_channels(np.array([[0, 1], [1, -1]]), 3), 6)
    inputs = gaussian(rng, 5, 1, 6), np.zeros((5, 2), np.int64), np.ones((5, 2), np.float32)
    clean = apply_filters(bank, *inputs)
    inputs[0][2, 0, :3] = bad
    out = apply_filters(bank, *inputs)
    assert not np.isfinite(out[2, 0]).any()
    out[2, 0] = clean[2, 0]
    np.testing.assert_array_equal(out, clean)


def test_refuses_indices_out_of_range():
    bank, (vectors, picks, gains), _ = case()
    for wrong in (picks + 1, picks - 1):
        with pytest.raises(ValueError, match="picks holds"):
            apply_filters(bank, vectors, wrong, gains)
    with pytest.raises(ValueError, match="antennas holds"):
        filter_bank(np.ones((1, 2, 2)), np.array([[0, 2]]), 2)
