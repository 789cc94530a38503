import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reference import despreading as twin
from reference.kernel_cases import SCALES, as_received, assert_close, gaussian, quick, random_frames
from rxpipe.blocks.kernels.despread import despread
from rxpipe.blocks.kernels.grid import grid_of


def run(frames, width=12, pilots=4):
    return despread(frames, grid_of(frames.shape, width), pilots)


@quick
@given(channels=st.integers(1, 35), width=st.integers(1, 13), positions=st.integers(1, 9), pilots=st.integers(1, 10))
@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
def test_agrees_with_the_twin(dtype, channels, width, positions, pilots):
    frames = random_frames(np.random.default_rng(1), (2, 10, width * positions, channels), dtype)
    assert_close(run(frames, width, pilots), twin.despread(twin.cut_blocks(frames, width), pilots))


def test_a_pilot_lands_on_its_own_index():
    frames = np.exp(-2j * np.pi * 3 * np.arange(4) / 4).astype(np.complex64).reshape(1, 1, 4, 1)
    assert_close(run(frames, 4).ravel(), np.array([0, 0, 0, 2]))


@pytest.mark.parametrize("scale", SCALES)
def test_any_scale(scale):
    frames = gaussian(np.random.default_rng(2), 1, 2, 24, 15)
    assert_close(run(frames * scale), run(frames) * scale)


@pytest.mark.parametrize("dtype", [np.complex64, np.int16])
def test_takes_read_only_unaligned_frames(dtype):
    frames = random_frames(np.random.default_rng(3), (1, 2, 24, 15), dtype)
    np.testing.assert_array_equal(run(as_received(frames), 2), run(frames, 2))


def test_a_block_does_not_depend_on_the_others_in_the_call():
    frames = gaussian(np.random.default_rng(4), 3, 2, 60, 15)
    every = run(frames).reshape(3, 5, 4, 15)
    np.testing.assert_array_equal(run(frames[1:2]), every[1])
    some = despread(frames, grid_of(frames.shape, 12, range(1, 5, 2)), 4)
    np.testing.assert_array_equal(some, every[:, 1::2].reshape(-1, 4, 15))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_sample_spoils_only_its_block_and_channel(bad):
    frames = np.zeros((1, 2, 36, 15), np.complex64)
    frames[0, 0, 13, 0] = bad
    out = run(frames)
    assert not np.isfinite(out[1, :, 0]).any()
    out[1, :, 0] = 0
    assert not out.any()


def test_refuses_what_does_not_fit():
    frames = np.zeros((1, 1, 3, 2), np.complex64)
    with pytest.raises(ValueError, match="cannot hold 4 pilots"):
        run(frames, 3)
    with pytest.raises(ValueError, match="frames have shape"):
        despread(frames, grid_of((2, 1, 3, 2), 3), 2)
