import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reference import soft_bins
from reference.binned import air_of, bit_error_rate, draw, urban_gains
from rxpipe.blocks.kernels.bins import BinKernel
from rxpipe.blocks.modulation import constellation
from rxpipe.blocks.training import allocation_of

# Bins, users, symbols, radios, antennas, training, modulation.
SHAPES = [
    (2, 3, 1, 5, 2, "gst", "qpsk"),
    (6, 5, 3, 32, 2, "gst", "qpsk"),
    (6, 9, 3, 7, 3, "gst", "qpsk"),
    (13, 2, 3, 1, 5, "gst", "256qam"),
    (12, 1, 12, 3, 1, "superimposed", "64qam"),
    (19, 6, 19, 4, 3, "superimposed", "16qam"),
    (11, 7, 8, 9, 2, "regular-pilots", "qpsk"),
    (168, 8, 160, 8, 4, "gst", "16qam"),
]
BLOCKS = 11


class Case:
    def __init__(self, shape, scale=1.0, seed=0, blocks=BLOCKS, gains=None):
        rng = np.random.default_rng(seed)
        self.air = air = air_of(*shape)
        self.allocation = allocation = allocation_of(air)
        self.points = constellation(air.modulation)
        self.gains = scale**2 * (10 ** rng.uniform(-2, 2, (air.users, air.radios)) if gains is None else gains)
        self.noise = scale**2 * rng.uniform(0.5, 2, air.radios)
        self.values, self.labels, self.channels = draw(rng, air, allocation, self.gains, self.noise, blocks)
        self.amplitudes = np.float32([[allocation.pilot_amplitude], [allocation.data_amplitude]]).repeat(blocks, 1)
        self.kernel = BinKernel(
            allocation.bins, allocation.pilot_bins, allocation.data_bins, air.radios, air.antennas, self.points
        )

    def receive(self, passes, leave_out, blocks=slice(None), **options):
        amplitudes = self.allocation.pilot_amplitude, self.allocation.data_amplitude
        values = self.values[blocks]
        return self.kernel.receive(values, *amplitudes, self.gains, self.noise, passes, leave_out, **options)

    def detect(self, passes):
        return self.kernel.detect(self.values, *self.amplitudes, self.channels, self.noise, passes)


def assert_close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * np.median(abs(expected)) / 10)


def assert_matches_twin(case, passes, leave_out, tolerance=1e-4):
    found = case.receive(passes, leave_out)
    known = case.values, case.allocation, case.gains, case.noise, case.points
    symbols, variance, fit = soft_bins.receive_with_fit(*known, passes, leave_out)
    assert_close(found.symbols, symbols, tolerance)
    assert_close(found.variance, variance.mean(axis=1), tolerance)
    assert_close(found.channels.swapaxes(1, 2).reshape(fit.channels.shape), fit.channels, tolerance)
    for part, expected in zip(found.evidence, soft_bins.evidence(fit, case.gains, case.noise), strict=True):
        assert_close(part, expected, tolerance)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("leave_out", [False, True])
@pytest.mark.parametrize("passes", [0, 3])
def test_receiving_matches_its_twin(shape, leave_out, passes):
    assert_matches_twin(Case(shape), passes, leave_out)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.data(), st.integers(2, 20), st.sampled_from(["gst", "superimposed", "regular-pilots"]), st.booleans())
def test_any_size_matches_the_twin(data, bins, training, leave_out):
    users, radios, antennas, blocks = (data.draw(st.integers(1, most)) for most in (13, 6, 5, 9))
    symbols = bins if training == "superimposed" else data.draw(st.integers(1, bins - 1))
    assert_matches_twin(Case((bins, users, symbols, radios, antennas, training), blocks=blocks), 2, leave_out)


@pytest.mark.parametrize("users", [5, 8])
def test_links_70_db_apart_match_the_twin(users):
    gains = urban_gains(np.random.default_rng(1), air_of(6, users, 3, 32, 2))
    gains[0, 0], gains[1, 0] = 1e5, 1e-2
    assert_matches_twin(Case((6, users, 3, 32, 2), gains=gains), 4, True, 1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("passes", [0, 3])
def test_detecting_matches_its_twin(shape, passes):
    case = Case(shape)
    case.receive(1, True)  # leaves its numbers in the scratch space
    case.amplitudes[:, 1::2] *= np.float32([[0], [1.2]])
    known = case.values, case.allocation, *case.amplitudes, case.channels, case.noise, case.points
    (symbols, variance), expected = case.detect(passes), soft_bins.detect(*known, passes)
    assert_close(symbols, expected[0])
    assert_close(variance, expected[1].mean(axis=1))


def test_passes_and_leaving_out_lower_the_error_rate():
    gains = urban_gains(np.random.default_rng(2), air_of(6, 8, 3, 32, 2))
    case = Case((6, 8, 3, 32, 2, "gst", "qpsk", 0.5), blocks=800, gains=gains)
    found = (case.receive(0, False), case.receive(3, False), case.receive(3, True), case.detect(3))
    once, iterated, left_out, told = (bit_error_rate(case.air, each[0], case.labels) for each in found)
    assert once > iterated > left_out > told


@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_the_signal_level_does_not_matter(scale):
    usual, scaled = Case(SHAPES[1]), Case(SHAPES[1], scale)
    assert_close(scaled.receive(3, True).symbols, usual.receive(3, True).symbols, 1e-3)
    assert_close(scaled.detect(3)[0], usual.detect(3)[0], 1e-3)


@pytest.mark.parametrize("leave_out", [False, True])
def test_a_block_does_not_depend_on_its_neighbours(leave_out):
    case = Case(SHAPES[2])
    together = case.receive(3, leave_out)
    for blocks in slice(0, 0), slice(3, 4), slice(1, 10), slice(None, None, -2):
        apart = case.receive(3, leave_out, blocks)
        for part, whole in zip((*apart[:3], *apart.evidence), (*together[:3], *together.evidence), strict=True):
            np.testing.assert_array_equal(part, whole[blocks])


def test_evidence_can_be_skipped():
    case = Case(SHAPES[1])
    found = case.receive(2, True, with_evidence=False)
    np.testing.assert_array_equal(found.symbols, case.receive(2, True).symbols)
    assert not any(map(len, found.evidence))


@pytest.mark.parametrize("leave_out", [False, True])
def test_broken_blocks_are_erased_and_harm_no_other(leave_out):
    case, broken = Case(SHAPES[2]), np.isin(np.arange(BLOCKS), [1, 4, 6])
    before = [case.receive(3, leave_out)[:2], case.detect(3)]
    case.values[1, 2, 3], case.values[4], case.values[6, 0, 0] = np.nan, 0, np.inf
    found = case.receive(3, leave_out)
    for (symbols, variance), usual in zip([found[:2], case.detect(3)], before, strict=True):
        assert not symbols[broken].any() and np.isposinf(variance[broken]).all()
        np.testing.assert_array_equal(symbols[~broken], usual[0][~broken])
    assert not any(part[broken].any() for part in (found.channels, *found.evidence))


def test_users_without_a_channel_are_erased():
    case = Case(SHAPES[1])
    case.channels[:, 2], case.channels[5, 0, 0], case.gains[2] = 0, np.nan, 0
    erased = np.zeros((BLOCKS, case.air.users), bool)
    erased[:, 2] = True
    np.testing.assert_array_equal(np.isinf(case.receive(3, True).variance), erased)
    erased[5] = True
    symbols, variance = case.detect(3)
    np.testing.assert_array_equal(np.isinf(variance), erased)
    np.testing.assert_array_equal(symbols.any(axis=1), ~erased)


def test_wrong_arguments_are_refused():
    case, points = Case(SHAPES[1]), constellation("qpsk")
    with pytest.raises(ValueError, match="two symbols"):
        BinKernel(4, np.array([0]), np.array([[1, 1]]), 1, 1, points)
    with pytest.raises(ValueError, match="data_bins"):
        BinKernel(4, np.array([0]), np.array([[4]]), 1, 1, points)
    with pytest.raises(ValueError, match="values"):
        case.kernel.receive(case.values[:, 1:], 1, 1, case.gains, case.noise, 0, False)
    with pytest.raises(ValueError, match="gains"):
        case.kernel.receive(case.values, 1, 1, -case.gains, case.noise, 0, False)
    with pytest.raises(ValueError, match="noise"):
        case.kernel.detect(case.values, *case.amplitudes, case.channels, 0 * case.noise, 0)
